"""The rules that choose crude Monte Carlo, shape and train the density, and carry it to a nearby problem."""

import math

from .rule import Rule

_STATE, _FITTER = "importance.density.state.ProposalState", "importance.fitter.ProposalFitter"
_CARRY_OVER = "importance.descents.Descents.carry_over"
# In place of infinity and zero, where the code needs an integer or a divisor.
_HUGE, _TINY = 10**9, 1e-9


def _nothing(*_: object) -> None:
    pass


_CRUDE = [
    Rule("crude-if-common", ("RP55", "R-S"), {"OVERHEAD": -math.inf}),
    Rule("crude-priced-by-enough-failures", ("RP8",), {"PRICING_HITS": 0}),
    Rule("crude-on-a-small-budget", (), {"importance.static._affords_a_round": lambda _: True}),
    Rule("learning-cheaper-than-crude", ("rastrigin",), {"importance.static._patience": lambda *_: math.inf}),
    Rule("back-to-crude", ("rastrigin",), {"importance.static._crude_is_better": lambda *_: False}),
]
_SHARES = [
    Rule("shares-by-root", ("modes", "heavy-pair"), {"BY_PROBABILITY": 1.0, "BY_ROOT": 0.0}),
    Rule("trial-draws", ("modes", "polygon"), {"FULL_TRIAL_ONE_IN": 0}),
    Rule("trial-only-if-weighty", ("modes", "polygon"), {"FULL_TRIAL_ONE_IN": _HUGE}),
    Rule("guess-until-tried", ("modes", "polygon"), {"TRIED_DRAWS": _TINY}),
    Rule(
        "guesses-corrected", ("k-of-n",), {"importance.density.state._measured_over_guessed": lambda *_: 1.0}
    ),
    Rule("guesses-lowered-within-bounds", ("k-of-n",), {"LEAST_GUESS_RATIO": 0.0}),
    Rule("guesses-raised-within-bounds", ("k-of-n",), {"MOST_GUESS_RATIO": math.inf}),
    Rule("missed-guess-kept", ("band", "modes"), {"KEPT_GUESS": 0.0}),
    Rule("pruning", ("modes", "polygon"), {f"{_STATE}.prune": _nothing}),
]
_FIT = [
    Rule("second-step-of-em", ("concave", "heavy-pair"), {"SECOND_STEP_COMPONENTS": 0}),
    Rule("weights-clipped", ("concave", "long-sum"), {"CLIPPED_ONE_IN": _HUGE}),
    Rule("chains-shape-the-fit", ("band", "corner"), {"CHAIN_WORTH": 0.0, "CHAIN_WORTH_IN_MANY": 0.0}),
    Rule("chains-discounted", ("plateau", "long-sum"), {"CHAIN_WORTH": 1.0, "CHAIN_WORTH_IN_MANY": 1.0}),
    Rule("chains-fade", ("plateau", "concave"), {"CHAIN_FADES_AT": math.inf}),
    Rule("least-work", ("linear",), {"LEAST_WORK": -math.inf}),
]
_TRAINING = [
    Rule("rounds-grow-with-components", ("weakest-link",), {"DRAWS_PER_COMPONENT": 0}),
    Rule("rounds-grow-with-training", ("shell",), {"MOST_IN_A_ROUND": 0}),
    Rule("training-while-it-pays", ("convex", "corner"), {"TRAINING_SHARE": 0.0}),
    Rule("training-only-while-it-pays", ("linear",), {"TRAINING_SHARE": math.inf}),
    Rule("training-while-rising", ("plateau", "discrete-output"), {"RISING": math.inf}),
    Rule("training-limit", ("shell",), {"training_limit": lambda *_: math.inf}),
    Rule("fresh-work-counts", ("convex", "corner"), {f"{_STATE}.note_work": _nothing}),
    Rule("work-rise-capped", ("concave", "saddle"), {"MOST_WORK_RISE": math.inf}),
    Rule("chains-if-poorly-hit", ("band", "corner"), {"POORLY_HIT": 0}),
    Rule("heavy-draws-patched", ("concave", "saddle"), {f"{_FITTER}._patch": _nothing}),
    Rule("guides", ("convex", "saddle"), {f"{_FITTER}._find_guides": _nothing}),
    Rule("guides-stand-out", ("long-sum",), {"LEAST_TURN": 0.0, "TURN_OVER_QUARTILE": 0}),
    Rule("guides-from-draws-first", ("convex",), {"GUIDES_FROM_CHAINS_AFTER": -1}),
    Rule("guides-from-chains-at-last", ("convex",), {"GUIDES_FROM_CHAINS_AFTER": math.inf}),
]
# A leveled problem carries its density from level to level. The rules without kinds act only in sweeps.
_CARRYING = [
    Rule("carried-only-if-rare", (), {"MOST_CARRIED_PROBABILITY": math.inf}),
    Rule("carried-density-checked", (), {"importance.checks.RegionChecks.probe": lambda *_: 0.0}),
    Rule("carried-with-design-points", ("coarse-too-rare",), {_CARRY_OVER: _nothing}),
    Rule("turned-shapes-renewed", ("mildly-nonlinear",), {"TURNED": -math.inf}),
    Rule("carried-shapes-widened", ("coarse-too-rare",), {"LEAST_CARRIED_VARIANCE": 0.0}),
]
RULES = [*_CRUDE, *_SHARES, *_FIT, *_TRAINING, *_CARRYING]
