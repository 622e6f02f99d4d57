"""How many calls a command is likely to take in all, by what is known so far."""

from __future__ import annotations

from dataclasses import dataclass

from rareflow.estimators.choice import DEFAULT, LEARNING
from rareflow.estimators.method import Method, Options
from rareflow.estimators.options import BATCH, SURROGATE, USUAL_BATCH
from rareflow.problem import Estimate, ReviewProblem

# As measured: a run that starts from the one before it takes this share of the calls of a first run.
_WARM_SHARE = 0.4
# A search for a param's value takes about the calls of so many first runs.
_SEARCH_RUNS = 2
# An error bar above this rests on so few failures that it cannot tell the calls to within a factor of two.
_TELLING_COV = 0.35
# A run is overdue once it has taken this many times the calls that were expected, and a batch more. With
# nothing else to go by, it is then taken to need that share more.
_OVERDUE, _SHARE_MORE = 1.2, 0.5


@dataclass(frozen=True)
class Workload:
    """What one estimator is expected to ask of the solver, before its first call."""

    method: Method
    calls: float
    # For a solver that does not depend on time, one answer serves every instant of a sample.
    calls_per_answer: float = 1
    leveled: bool = False
    # Those of an estimator that must follow, as that of the failure follows that of the evidence.
    calls_after: float = 0
    # Whether `auto` would learn the solver, had the model said that it is slow.
    lacks_seconds: bool = False
    # The calls in a round of learning, if a surrogate is learnt.
    batch: int | None = None


def workload_of(
    method: Method, problem: ReviewProblem, cov: float, final_cov: float | None, options: Options
) -> Workload:
    """`final_cov` is the target of an estimator that follows, if one does. `options` are the user's."""
    outline = problem.outline
    is_free = method is DEFAULT and not outline.in_time and SURROGATE.name not in options
    return Workload(
        method,
        method.expected_calls(problem, cov),
        calls_per_answer=1 if problem.solver_reads_time else problem.calls_per_sample,
        leveled=len(problem.levels) > 1,
        calls_after=method.expected_calls(problem, final_cov) if final_cov else 0,
        lacks_seconds=is_free
        and any(each.seconds is None and not each.is_external for each in outline.solvers),
        batch=options.get(BATCH.name, USUAL_BATCH) if method is LEARNING else None,
    )


class Outlook:
    """Follows the runs of a command, and the estimators of each. All counts are from the command's start."""

    def __init__(self) -> None:
        self.workload: Workload | None = None
        # Whether `total` rests on nothing that this command has found.
        self.is_assumed = True
        self.calls_per_answer = 1.0
        # A search decides on its runs as it goes, so none of them says when it will end.
        self.is_search = False
        self._run_starts = [0.0]
        self._later_runs = 0
        self._end = self._after = 0.0
        # The calls at the latest estimate, and those of the batch before it.
        self._heard_at = self._batch = 0.0

    @property
    def has_later_runs(self) -> bool:
        return self.is_search or self._later_runs > 0

    def begin_run(self, calls: float, later_runs: int) -> None:
        """The next run of a sweep, with so many after it."""
        self._run_starts += [calls] if calls else []
        self._later_runs = later_runs

    def begin_estimator(self, workload: Workload, calls: float) -> None:
        if self.workload is None:
            self.calls_per_answer = workload.calls_per_answer
        self.workload = workload
        if self.is_search:
            self._end = self._end or _SEARCH_RUNS * workload.calls
        elif len(self._run_starts) == 1:
            self._end, self._after = calls + workload.calls, workload.calls_after
        else:
            self._end, self._after = max(calls, self._run_starts[-1] + self._later_run()), 0

    def hear(self, estimate: Estimate, calls: float, answers: int) -> None:
        self._heard_at, self._batch = calls, calls - self._heard_at
        if answers:
            self.calls_per_answer = calls / answers
        if self.is_search:
            return
        if estimate.finished:
            self._end, self.is_assumed = calls, False
        elif estimate.calls_to_go is not None and (estimate.cov or 0.0) < _TELLING_COV:
            self._end, self.is_assumed = calls + estimate.calls_to_go, False

    def total(self, calls: float) -> float:
        """With so many made."""
        run_start = self._run_starts[-1]
        expected = self._end + self._after - run_start
        if calls - run_start > max(_OVERDUE * expected, expected + self._batch):
            self._end, self.is_assumed = calls + _SHARE_MORE * (calls - run_start), False
        return max(calls, self._end + self._after) + self._later_runs * self._later_run()

    def _later_run(self) -> float:
        """The mean of the runs after the first, once there is one."""
        if (finished := len(self._run_starts) - 2) > 0:
            return (self._run_starts[-1] - self._run_starts[1]) / finished
        return _WARM_SHARE * (self._run_starts[-1] or self._end + self._after)
