"""The rules that only leveled and time-variant problems have."""

import math

from .rule import Rule

_SCREEN, _LADDER = "multilevel.screened.screen", "multilevel.screened.ladder"
_FAMILIES, _SCAN = "time_variant.families", "time_variant.scanning"

RULES = [
    Rule("least-audit", ("small-missed-region", "rate4-cost4"), {f"{_SCREEN}.LEAST_AUDIT": 1e-12}),
    Rule("regress-near-limit", ("strongly-curved", "mildly-nonlinear"), {f"{_SCREEN}.NEAR_SHARE": 1.0}),
    Rule("cautious-scatter", ("strongly-curved", "rate2-cost4"), {f"{_SCREEN}.SCATTER_CAUTION": 1.0}),
    Rule("refit-on-finest", ("coarse-too-common", "strongly-curved"), {f"{_LADDER}.REFITS": 1}),
    Rule("explore-lost-level", ("coarse-too-common",), {f"{_LADDER}.LOST_SHARE": -1.0}),
    Rule("retrain-on-finest", ("strongly-curved",), {f"{_LADDER}.POOR_WORK": math.inf}),
    Rule("restart-on-finest", ("strongly-curved",), {"multilevel.screened.importance.RESTARTS": 0}),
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
