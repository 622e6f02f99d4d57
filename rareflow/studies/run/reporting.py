"""The report that the keyword `report` asks for."""

from __future__ import annotations

import logging

from rareflow.errors import RareflowError
from rareflow.results import Outcome, Result
from rareflow.studies.run.settings import Settings

_LOG = logging.getLogger("rareflow")


def write_report(settings: Settings, outcome: Outcome, *results: Result) -> None:
    """A failure is a warning in `results`, since an exception would take the outcome with it."""
    if settings.report is None:
        return
    try:
        outcome.report(str(settings.report))
    except (RareflowError, OSError) as error:
        cause = error.message if isinstance(error, RareflowError) else error
        warning = f"The report was not written: {cause}. Mend that, and call report() on what was returned."
        _LOG.warning(warning)
        for result in results:
            result.warnings.append(warning)
