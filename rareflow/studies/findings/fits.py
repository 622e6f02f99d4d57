"""The data and the fits behind a result, and how much of P is due to having few data."""

from __future__ import annotations

from typing import Any

from rareflow.model.declarations import Declarations, FitScores
from rareflow.model.fitted import fits_by_name, scores_of
from rareflow.problem import Estimate
from rareflow.results.result import plain
from rareflow.studies.run.conditional import ConditionalProbability
from rareflow.studies.run.preparation import Prepared, prepare
from rareflow.studies.run.session import Session
from rareflow.studies.run.status import interval_of

# A fit that is taken as known may rule failure out, which takes millions of calls to show. So its run gets so
# many times the calls of the main run; and without a solver, at least so many samples.
_MOST_CALLS, _LEAST_SAMPLES = 2, 30_000


def data_records(declared: Declarations) -> dict[str, Any] | None:
    records = {
        each.name: {
            "file": each.file,
            "sha256": each.table.digest,
            "rows": int(each.kept.sum()),
            "rows_left_out": int((~each.kept).sum()),
        }
        for each in declared.data
    }
    return records or None


class Fits:
    def __init__(self, session: Session, prepared: Prepared, found: Estimate, calls: int, each: int) -> None:
        """`calls` are those of the main run, and `each` those of one sample."""
        self._session, self._prepared, self._found = session, prepared, found
        has_solver = bool(prepared.compiled.outline.solvers)
        self._most = max(_MOST_CALLS * calls, 0 if has_solver else _LEAST_SAMPLES * each)
        self._plug_ins: dict[FitScores, Estimate | None] = {}

    def records(self, side_runs: bool) -> dict[str, Any] | None:
        records = {}
        for name, (fit, is_uncertain) in fits_by_name(self._prepared.declared).items():
            scores = scores_of(self._prepared.declared, fit) if is_uncertain else None
            known: Estimate | None = self._found
            if scores and len(self._prepared.compiled.outline.inputs[scores.name].used):
                known = self._plug_in(scores) if side_runs else None
            records[name] = {
                "family": fit.name,
                "n": fit.count,
                "censored": fit.censored,
                "parameters": fit.parameters(),
                "uncertainty": is_uncertain,
                "plug_in_probability": known and known.probability,
                "plug_in_interval": known and interval_of(known),
            }
        return plain(records) or None

    def _plug_in(self, scores: FitScores) -> Estimate | None:
        """P with this one fit taken as known."""
        session, prepared = self._session, self._prepared
        if scores not in self._plug_ins and not session.stopped:
            settings, steps = prepared.for_side_run(), prepared.compiled.outline.free_steps
            with session.aside(self._most):
                known = prepare(prepared.declared, settings, steps, known_fit=scores)
                found = ConditionalProbability(session, known).run(settings.cov).estimate
            self._plug_ins[scores] = found if found.finished and not found.doubts else None
        return self._plug_ins.get(scores)
