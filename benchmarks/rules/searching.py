"""The rules that find the failure set, and give each of its regions a component."""

from dataclasses import replace
from math import inf

import numpy as np

from rareflow.estimators.design_points.descent import search
from rareflow.estimators.importance.density.state import ProposalState

from .rule import Rule

_DESCENTS, _FITTER = "importance.descents.Descents", "importance.fitter.ProposalFitter"


def _always(value):
    return lambda *_: value


def _search_that_always_settles(*arguments, **options):
    ends = search(*arguments, **options)
    return replace(ends, converged=ends.reached)


def _search_with(**fixed):
    return lambda *arguments, **options: search(*arguments, **options | fixed)


_EXPLORING = [
    Rule("descend-each-mode", ("modes", "weakest-link"), {"ANNOUNCED_MODE_CALLS": 0}),
    Rule("start-beside-origin", ("shell", "RP75", "RP111"), {"START_OFFSET": 0.0}),
    Rule("descend-from-pilot", ("modes", "four-branch"), {"PILOT_DESCENTS": 0}),
    Rule("central-if-common", ("rastrigin", "RP53"), {"COMMON_SHARE": 1.0}),
    Rule("deep-first-climb", ("band", "corner"), {"CLIMB_DEPTH": 1e-2, "CLIMB_FLOOR": 1.0}),
    Rule("later-climbs-give-up", ("pocket", "band"), {"LATER_CLIMB_DEPTH": inf}),
    Rule("climb-unreached-modes", ("discrete-output", "pocket"), {"CLIMBED_MODES": 0}),
    Rule("search-blindly", ("plateau", "discrete-output"), {"BLIND_SIZES": ()}),
]

_ACCOUNTING = [
    Rule("excuse-usual-weights", ("band", "convex"), {"UNSEEN_PER_WORK": 0, "UNSEEN_PER_MEDIAN": 0}),
    Rule("cap-excusing-work", ("modes", "pocket"), {"MOST_EXCUSING_WORK": inf}),
    Rule("cap-excusing-median", ("band", "corner"), {"MOST_MEDIAN_WEIGHT": inf}),
    Rule(
        "tangent-planes",
        ("modes", "k-of-n"),
        {"importance.density.state.ProposalState.unexplained": ProposalState.unseen},
    ),
    Rule("plane-slack", ("concave", "saddle"), {"PLANE_SLACK": 0.0}),
    Rule("planes-from-samples", ("plateau", "discrete-output"), {"SAMPLED_PLANE_RADIUS": inf}),
]

_DESCENDING = [
    Rule("merge-close-points", ("modes", "polygon"), {"APART": 1e-3}),
    Rule(
        "drop-unsettled-searches",
        ("convex", "corner"),
        {"design_points.descent.search": _search_that_always_settles},
    ),
    Rule(
        "stop-at-known-points",
        ("convex", "modes"),
        {"design_points.descent.search": _search_with(known=None)},
    ),
    Rule("drop-improbable-points", ("modes", "heavy-sum"), {"MATTERS": 0.0, "ANNOUNCED_MATTERS": 0.0}),
    Rule("keep-announced-points", ("modes", "weakest-link"), {"ANNOUNCED_MATTERS": 1e-3}),
    Rule("count-only-weighty-points", ("modes", "weakest-link"), {"HIDDEN_MATTERS": 0.0}),
    Rule("skip-covered-points", ("polygon", "concave"), {"covered_weight": _always(1e-100)}),
    Rule("few-dear-descents", ("modes", "concave"), {"DEAR_GRADIENT": inf}),
    Rule("short-steps", ("modes", "k-of-n"), {"design_points.descent.search": _search_with(nearby=False)}),
    Rule("growing-waves", ("weakest-link", "k-of-n"), {"CHEAP_WAVE": (8, 8), "DEAR_WAVE": (2, 2)}),
    Rule(
        "scattered-starts",
        ("modes", "k-of-n"),
        {"importance.descents._scattered": lambda points, count: np.arange(min(count, len(points)))},
    ),
    Rule("one-start-a-direction", ("convex", "modes"), {"SAME_DIRECTION": inf}),
    Rule("end-fruitless-descents", ("concave", "discrete-output"), {"FRUITLESS_CALLS": inf}),
    Rule("one-try-if-hidden", ("k-of-n", "modes"), {f"{_DESCENTS}._owes_new_points_a_try": False}),
]

_RINGS = [
    Rule("rings", ("shell", "concave"), {f"{_DESCENTS}._is_continuum": _always(False)}),
    Rule("ring-test", ("modes", "weakest-link"), {"RING_VOTES": 0}),
    Rule("ring-test-off-centre", ("weakest-link", "polygon"), {"RING_BETWEEN": (0.5, 0.5)}),
    Rule("ring-extent", ("shell", "concave"), {"RING_WAVES": 0}),
    Rule(
        "ring-extent-ends", ("shell", "concave"), {"RING_SPARE_SITES": -inf, "RING_SITES_PER_DIRECTION": inf}
    ),
    Rule("ring-replaces-points", ("shell", "concave"), {"RING_WIDTH": -1.0}),
    Rule("climb-sets-scale", ("shell", "long-sum"), {"SURE_SHARE_OF_CLIMB": 0.0}),
    Rule("suspect-a-shell", ("shell",), {"SHELL_GRADIENT_CALLS": 0}),
    Rule("span-design-points", ("k-of-n", "shell"), {"SPANNING_SITES": inf}),
]

_ABSORBING = [
    Rule("floor-on-unseen-samples", ("pocket", "discrete-output"), {"UNSEEN_SAMPLE_FLOOR": 0}),
    Rule("ignore-light-strays", ("concave", "saddle"), {"STRAY_SHARE": 0.0}),
    Rule("all-strays-if-hidden", ("k-of-n", "weakest-link"), {"ALL_STRAYS_AFTER_HIDDEN": inf}),
    Rule(
        "split-into-clusters",
        ("plateau", "discrete-output"),
        {"importance.fitter.clusters": lambda points, most: [np.arange(len(points))] if len(points) else []},
    ),
    Rule("drop-small-clusters", ("plateau", "discrete-output"), {"SMALLEST_CLUSTER": 1}),
    Rule("central-if-scattered", ("discrete-output", "pocket"), {f"{_FITTER}._add_central": _always(None)}),
]

RULES = [*_EXPLORING, *_ACCOUNTING, *_DESCENDING, *_RINGS, *_ABSORBING]
