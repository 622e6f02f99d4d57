"""The rules that check that no part of the failure set is missed."""

import math
from typing import Any
from unittest import mock

from rareflow.estimators.importance import exploration, tuning
from rareflow.estimators.importance.checks import RegionChecks
from rareflow.estimators.importance.exploration import PARTICLES, FailingSample, VarianceAnnealer, WideSample

from .rule import Rule

_CHECKS, _ANNEALER = "importance.checks.RegionChecks", "importance.exploration.VarianceAnnealer"

# The methods as they are, for the stand-ins below to call.
_hunt, _weigh, _annealer = RegionChecks.hunt, RegionChecks._weigh, RegionChecks._annealer
_run, _shrink = VarianceAnnealer.run, VarianceAnnealer._shrink
_clean_checks_needed = tuning.clean_checks_needed


def _hunt_without_fitting(checks: RegionChecks, samples: list[WideSample]) -> float:
    with mock.patch.object(checks._state, "note_widened"):
        return _hunt(checks, samples)


def _hunt_without_descents(checks: RegionChecks, samples: list[WideSample]) -> float:
    with mock.patch.object(checks, "_descents", mock.Mock(hidden=checks._descents.hidden)):
        return _hunt(checks, samples)


def _weigh_without_draws(checks: RegionChecks, sample: FailingSample) -> float:
    with mock.patch.object(checks._fitter, "round"):
        return _weigh(checks, sample)


def _annealer_of_few_particles(checks: RegionChecks, blind: bool, rival: bool) -> VarianceAnnealer:
    annealer = _annealer(checks, blind, rival)
    annealer.size = PARTICLES // 2
    return annealer


def _shrink_by_reweighting(annealer: VarianceAnnealer, *arguments: Any) -> FailingSample:
    with mock.patch.object(exploration, "FULL", math.inf):
        return _shrink(annealer, *arguments)


def _shrink_to_the_end(annealer: VarianceAnnealer, *arguments: Any) -> FailingSample:
    with mock.patch.object(annealer, "negligible", 0.0):
        return _shrink(annealer, *arguments)


def _shrink_unless_small(annealer: VarianceAnnealer, start: FailingSample, *spreads: float) -> FailingSample:
    if start.mass < annealer.negligible:
        return FailingSample(start.points[:0], start.mass)
    return _shrink(annealer, start, *spreads)


def _run_from_the_widest(annealer: VarianceAnnealer, samples: list[WideSample]) -> FailingSample:
    return _run(annealer, [max(samples, key=lambda sample: sample.spread)])


# The kinds whose margin may have no slope, and those with many design points.
_FLAT, _SYSTEMS = ("plateau", "discrete-output"), ("k-of-n", "weakest-link")

RULES = [
    # What may be missed
    Rule("tolerated miss", ("concave", "pocket", "plateau"), {"TOLERATED": 1e-9}),
    Rule("effort for precise targets", ("pocket",), {"effort": lambda cov: 1}),
    # Widened samples
    Rule("widened samples", ("pocket", "plateau", "modes"), {f"{_CHECKS}.probe": lambda checks, size: 0.0}),
    Rule("larger checks for many modes", _SYSTEMS, {"MOST_PROBE_GROWTH": 0}),
    Rule("spread by rarity", ("plateau", "pocket"), {"first_spread": lambda probability: 2.0}),
    Rule("narrowing a saturated sample", ("shell", "weakest-link"), {"SATURATED_SHARE": 1.0}),
    Rule("steering the spread", ("k-of-n", "wedge"), {"SPREAD_CHANGES": (1.0, 1.0)}),
    Rule("narrower second half", ("pocket",), {"POCKET_SHARE": 1.0}),
    Rule("fitting to widened draws", ("pocket", "concave"), {f"{_CHECKS}.hunt": _hunt_without_fitting}),
    # Measuring what a check has found
    Rule(
        "descents from widened hits", ("modes", "weakest-link"), {f"{_CHECKS}.hunt": _hunt_without_descents}
    ),
    Rule("no measuring of a plain miss", _SYSTEMS, {"PLAIN_MISS": math.inf}),
    Rule(
        "more particles for many regions",
        ("k-of-n", "discrete-output"),
        {f"{_CHECKS}._annealer": _annealer_of_few_particles},
    ),
    Rule("caution in dismissing", _FLAT, {"caution": lambda probability, hidden: 1.0}),
    Rule("lattice for pockets", ("pocket",), {"importance.static.POCKETS": {}}),
    Rule("steps in flanks", ("modes", "concave"), {"TESTED_FOR_STEPS": 0}),
    Rule("bisection on plateaus", _FLAT, {"MOST_INPUTS_ON_PLATEAU": 0}),
    Rule("giving up bisection", _FLAT, {"FRUITLESS_ON_PLATEAU": math.inf}),
    Rule("following a rival", _FLAT, {"RIVAL_DEPTH": 1.0}),
    Rule("lost rival", _FLAT, {"LOST_RIVAL": 0.0}),
    Rule("draws measure a small find", _FLAT, {f"{_CHECKS}._weigh": _weigh_without_draws}),
    # Narrowing widened points
    Rule("dismissing a negligible set", ("linear", "concave"), {f"{_ANNEALER}._shrink": _shrink_to_the_end}),
    Rule("keeping a rising set", ("pocket",), {f"{_ANNEALER}._shrink": _shrink_unless_small}),
    Rule("keeping a nearly narrowed set", _FLAT, {"importance.exploration.NEARLY_NARROWED": 0.0}),
    Rule("joining narrower samples", ("pocket",), {f"{_ANNEALER}.run": _run_from_the_widest}),
    Rule(
        "short steps of narrowing",
        ("pocket", "discrete-output"),
        {"importance.exploration.LONGEST_STEP": 0.0},
    ),
    Rule("pulling in many dimensions", _FLAT, {f"{_ANNEALER}._shrink": _shrink_by_reweighting}),
    Rule("pace of pulling", _FLAT, {"importance.exploration._PACE_CHANGES": (1.0, 1.0)}),
    # When the checks have passed
    Rule("climb before a long run", ("band", "saddle"), {"LONG_RUN_WORK": math.inf}),
    Rule("climb after a disagreement", ("band", "corner"), {"CLIMB_DISAGREES": math.inf}),
    Rule("strays of a climb", ("band", "saddle"), {"STRAY_SHARE_OF_CLIMB": 0.0}),
    Rule(
        "stricter while design points come",
        _SYSTEMS,
        {"allowed_miss": lambda negligible, hidden, found_new: tuning.CHECK_SLACK * negligible},
    ),
    Rule(
        "two checks for many modes",
        _SYSTEMS,
        {"clean_checks_needed": lambda hidden, *rest: _clean_checks_needed(0, *rest)},
    ),
    Rule("two checks after a very rare miss", _FLAT, {"VERY_RARE": 0.0}),
    Rule(
        "check after a wide component",
        ("shell", "concave"),
        {"importance.checks.Finding.clean": property(lambda finding: finding.missed <= finding.allowed)},
    ),
    Rule("giving up fruitless checks", ("shell", "counts"), {"FRUITLESS_CHECKS": math.inf}),
    Rule("giving up endless learning", ("k-of-n",), {"MOST_TRAININGS": math.inf}),
    Rule("no training while design points come", _SYSTEMS, {"STILL_FINDING": math.inf}),
    Rule("training an outgrown density", _SYSTEMS, {"RETRAIN_EXTRA": math.inf}),
]
