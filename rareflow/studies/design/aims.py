"""The one target that `solve` and `calibrate` aim at."""

from __future__ import annotations

from dataclasses import replace

from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations, Target
from rareflow.model.statements.design import target_of
from rareflow.studies.run.settings import Settings, require_float_range


def aim_of(
    declared: Declarations, settings: Settings, beta: float | None, probability: float | None
) -> tuple[Target, Settings]:
    """The one that is given, or else the model's own, whose event the settings then take."""
    if beta is not None or probability is not None:
        require_float_range("the target", probability if beta is None else beta)
        return target_of(beta, probability), settings
    own = [target for target in declared.targets if settings.event in (None, target.event)]
    if len(own) != 1:
        has = f"has {len(own)}" if own else "has none" + f" for '{settings.event}'" * bool(settings.event)
        raise ModelError(
            "bad-setting",
            f"the search needs one target, and the model {has}",
            "choose the target of one failure with --event, or give beta, or for solve a probability",
        )
    return replace(own[0], every=None) if settings.during else own[0], replace(settings, event=own[0].event)
