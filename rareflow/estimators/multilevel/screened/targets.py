"""When a leveled run has enough draws."""

from __future__ import annotations

from dataclasses import dataclass

from rareflow.estimators.common.tally import Tally
from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.sampling import Target
from rareflow.estimators.multilevel.cost import CostBudget
from rareflow.estimators.multilevel.screened.audits import LARGEST_SURPRISE

# Few draws are audited, so their own variance says little until this share of the planned ones is in.
_TELLING_SHARE = 0.5
# It stays rough, so from then on a batch adds at most this share to the draws.
_MOST_GROWTH = 0.25
# With less than this share of its budget left, a run is done.
_SPENT_SHARE = 0.02


@dataclass(frozen=True, kw_only=True)
class AuditedTarget(Target):
    """For draws whose variance comes from a few hundred audits."""

    def is_telling(self, tally: Tally) -> bool:
        return tally.count >= max(tuning.FEWEST_DRAWS, _TELLING_SHARE * self.planned)

    def next_size(self, tally: Tally) -> float:
        if self.is_telling(tally):
            return tuning.in_batch_units(min(super().next_size(tally), _MOST_GROWTH * tally.count))
        # The batches grow, so that the later ones are predicted from the earlier.
        missing = max(_TELLING_SHARE * self.planned, tuning.FEWEST_DRAWS) - tally.count
        return tuning.in_batch_units(min(missing, tuning.MOST_GROWTH * max(tally.count, tuning.FEWEST_DRAWS)))

    def is_steady(self, tally: Tally) -> bool:
        """A term as large as the audits allow for is no sign of larger ones."""
        return tally.largest <= LARGEST_SURPRISE * self.cov * tally.total or super().is_steady(tally)


@dataclass(frozen=True, kw_only=True)
class UntilSpent(AuditedTarget):
    """With the option `budget`, a run draws for all of it, whatever its error."""

    budget: CostBudget
    spent_before: float

    def next_size(self, tally: Tally) -> float:
        if not tally.count:
            return tuning.FEWEST_DRAWS
        affordable = self.budget.left * tally.count / (self.budget.spent - self.spent_before)
        return max(min(affordable, tuning.MOST_GROWTH * tally.count), tuning.BATCH_SIZES[0])

    def is_met(self, tally: Tally) -> bool:
        return self.budget.left <= _SPENT_SHARE * (self.budget.limit or 0.0)
