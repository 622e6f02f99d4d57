"""The rules that only leveled and time-variant problems have."""

import math

from .rule import Rule

_AUDITS, _LADDER = "multilevel.screened.audits", "multilevel.screened.ladder"
_REGRESSION, _AGREEMENT = "multilevel.screened.regression", "multilevel.screened.agreement"
_FAMILIES, _SCAN = "time_variant.families", "time_variant.scanning"

RULES = [
    Rule("least-audit", ("small-missed-region", "rate4-cost4"), {f"{_AUDITS}.LARGEST_SURPRISE": 1e9}),
    Rule("regress-near-limit", ("strongly-curved", "mildly-nonlinear"), {f"{_REGRESSION}.NEAR_SHARE": 1.0}),
    Rule("cautious-scatter", ("strongly-curved", "rate2-cost4"), {f"{_AUDITS}.SCATTER_CAUTION": 1.0}),
    Rule("correct-levels", ("rate2-cost4", "diffusion"), {f"{_REGRESSION}.WIDTHS": ()}),
    Rule("strays-of-probe", ("only-finest-sees-region",), {f"{_AGREEMENT}._has_strays": lambda *_: False}),
    Rule("outliers-of-probe", ("finest-bends",), {f"{_AGREEMENT}.OUTLIER_SLACK": math.inf}),
    Rule("rays-to-modes", ("mode-remote-on-coarse",), {f"{_AGREEMENT}.MOST_GROWTH": math.inf}),
    Rule("overrated-level", ("coarse-too-common",), {f"{_AGREEMENT}.MOST_OVERRATED": math.inf}),
    Rule("flanks-of-levels", ("finest-bends",), {"multilevel.screened.flanks.STEP_SCATTERS": 1e12}),
    Rule("close-forecasts", ("finest-bends",), {f"{_AGREEMENT}.LOOSEST": math.inf}),
    Rule("guides-on-cheap-level", ("diffusion",), {"multilevel.screened.adaptation.GRADIENT_BUDGET": 0}),
    Rule("refit-on-finest", ("coarse-too-common", "strongly-curved"), {f"{_LADDER}.REFITS": 1}),
    Rule("explore-lost-level", ("coarse-too-common",), {f"{_LADDER}.LOST_SHARE": -1.0}),
    Rule("retrain-on-finest", ("strongly-curved",), {f"{_LADDER}.POOR_WORK": math.inf}),
    Rule("restart-on-finest", ("strongly-curved",), {"multilevel.screened.importance.RESTARTS": 0}),
    Rule(
        "turn-design-points",
        ("in-time",),
        {"levels_in_time.chain.Chain.turned": lambda _, sites, instants: sites},
    ),
    Rule("suspect-instants", ("in-time",), {"levels_in_time.chain.SUSPECT_SLACK": math.inf}),
    Rule("aim-of-guide", ("in-time",), {"levels_in_time.chain.MOST_MISAIMED": math.inf}),
    Rule(
        "courses-of-modes", ("in-time",), {"levels_in_time.guide._Courses.are_followed_by": lambda *_: True}
    ),
    Rule("brief-modes", ("beam", "tube"), {"time_variant.search.BRIEF_STARTS": 0}),
    Rule("cover-search", ("beam", "tube"), {f"{_FAMILIES}.UNSEEN_WEIGHT": 1e250}),
    Rule("rebalance-families", ("beam", "tube"), {f"{_FAMILIES}.Families._rebalance": lambda *_: None}),
    Rule("rate-of-failures", ("tube", "corroding_pipe"), {f"{_FAMILIES}.BY_RATE": 0.0}),
    Rule("first-after-survival", ("corroding_pipe",), {f"{_FAMILIES}.FIRST_AFTER_SURVIVAL": 1.0}),
    Rule("even-after-survival", ("corroding_pipe",), {f"{_FAMILIES}.EVEN_AFTER_SURVIVAL": 0.0}),
    Rule(
        "submerged-modes",
        ("corroding_pipe",),
        {"time_variant.search.SUBMERGED": 0.0, "time_variant.search.FRUITLESS_SITES": 0},
    ),
    Rule("descend-from-sites", ("tube",), {"time_variant.search.FRUITLESS_SITES": 0}),
    Rule("audit-paths", ("beam", "tube"), {f"{_SCAN}.AUDIT": 1e-12}),
    Rule("cautious-dips", ("beam", "tube"), {f"{_SCAN}.DIP_CAUTION": 0.0}),
    Rule("no-scan-of-pulses", ("load_combination",), {f"{_SCAN}.ERRATIC_STRIDE": 0}),
]
