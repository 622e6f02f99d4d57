"""The rules that end the final draws, and that set their error bar."""

import math

from .rule import Rule

RULES = [
    Rule("fewest-draws", ("concave", "heavy-sum"), {"FEWEST_DRAWS": 128}),
    Rule("plan-counts", ("concave", "saddle"), {"SHARE_OF_PLAN": 0.0}),
    Rule("dominant-draw", ("concave", "heavy-sum"), {"DOMINANT_SHARE": 1.0}),
    Rule("bounded-oversampling", ("concave", "saddle"), {"MOST_OVERSAMPLING": 1e9}),
    Rule("bounded-growth", ("concave", "heavy-sum"), {"MOST_GROWTH": 1e9}),
    Rule("least-growth", ("concave", "saddle"), {"LEAST_GROWTH_ONE_IN": math.inf}),
    Rule("error-floor", ("modes", "pocket"), {"importance.sampling.Target.unchecked": 0.0}),
    Rule("allowance", ("modes", "k-of-n"), {"VARIANCE_PER_FAILED_CHECK": 0.0}),
    Rule("learn-again", ("concave", "saddle"), {"RESTARTS": 0}),
    Rule("leave-to-splitting", ("concave", "saddle"), {"DEARER_THAN_SPLITTING": math.inf}),
]
