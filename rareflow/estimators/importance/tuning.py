"""The rules by which a sampling density is learnt and checked, each with the kind of problem that needs it.

The kinds are those of `benchmarks/problems`. `benchmarks.rules` switches the rules off, a group at a time.
Distances are in standard deviations. *Work* is the relative variance of one draw, so that a c.o.v. takes
work / c.o.v.² draws. A design point is *hidden* if the compiler did not announce it as a mode.
"""

from __future__ import annotations

import math

from scipy import special

from rareflow.estimators.splitting import splitting

# --- What may be missed

# The share of the target error that may be missed without further search. That much of P is *negligible*.
TOLERATED = 0.25
# A check passes at up to so many times the negligible, so no error bar may be narrower than that.
CHECK_SLACK = 2
# Below this target, checks and climbs take twice the samples, and training stops growing with the draws.
PRECISE_COV = 0.02


def effort(cov: float) -> int:
    return 1 if cov >= PRECISE_COV else 2


# --- Crude Monte Carlo, where failures are common

# The pilot must hold so many failures to price it.
PRICING_HITS = 10
# About what exploring, fitting and checking cost in calls, and the work of a good density.
OVERHEAD, USUAL_WORK = 2000, 1.5

# --- Exploring

# Each announced mode gets a descent, if one gradient of them all takes at most so many calls. Many modes.
ANNOUNCED_MODE_CALLS = 20_000
# Descents start this far from the origin, which has no slope in a symmetric problem. Saddles and shells.
START_OFFSET = 0.1
# More start from the pilot's worst points, for at most so many calls a gradient. Modes behind a solver.
PILOT_DESCENTS, PILOT_DESCENT_CALLS = 6, 60
# If over this share of the pilot fails, N(0, I) itself is a component, with that share of P. Common failures.
COMMON_SHARE, CENTRAL_MASS_SHARE = 0.02, 0.1
# A first climb ends this far below the design points' probability, and at no higher probability than that.
# It passes through sets that only look hopeless. Thin bands.
CLIMB_DEPTH, CLIMB_FLOOR = 1e-12, 1e-25
# A later climb ends once the set is so many times less probable than the negligible.
LATER_CLIMB_DEPTH = 30
# So many announced modes that no descent reaches get a climb of their own. Modes with steps or plateaus.
CLIMBED_MODES = 6
# With no failure in sight, samples of these sizes are widened by these factors. Plateaus, pass-or-fail
# output.
BLIND_SIZES, BLIND_SPREADS = (288, 3456), (1.6, 2.5, 4.0, 7.0, 12.0)

# --- Which failing points the density accounts for

# A point is *unseen* if a draw there would weigh more than P times this, plus a multiple of the work or of
# the median weight. Those keep the ordinary heavy draws of a poor density from counting. Curved limit states.
UNSEEN_WEIGHT, UNSEEN_PER_WORK, UNSEEN_PER_MEDIAN = 12.0, 4, 6
# A fit that claims more work than this is too poor to excuse any weight.
MOST_EXCUSING_WORK = 20.0
# The median is that of the latest draws, and is capped for a density that is still far off.
MEDIAN_DRAWS, MOST_MEDIAN_WEIGHT = 200, 1e3
# Far out, a point of an unknown mode is seen by its neighbours' components. So it is *unexplained* also if it
# lies more than this short of every known tangent plane. Modes that share most of their direction.
PLANE_SLACK = 0.2
# A component without a design point stands for the half-space from this much short of its mean, if that
# lies beyond this radius. Plateaus and pass-or-fail output.
SAMPLED_PLANE_SLACK, SAMPLED_PLANE_RADIUS = 0.3, 2


def unseen_weight(work: float, median_weight: float) -> float:
    """In units of P."""
    return UNSEEN_WEIGHT + max(
        UNSEEN_PER_WORK * min(work, MOST_EXCUSING_WORK), UNSEEN_PER_MEDIAN * median_weight
    )


# --- Descents to design points

# Design points closer than this share a component.
APART = 0.8
# A design point matters above this share of the target error: less for an announced mode, as it is paid for.
MATTERS, ANNOUNCED_MATTERS = 1e-3, 1e-6
# It counts as a hidden one, which makes the checks stricter, above this share.
HIDDEN_MATTERS = 4e-3
# It gets no component if a draw there weighs less than P times this, plus the work once so many draws have
# failed, plus a little for each hidden one up to a limit. Rings and ridges, whose design points never end.
COVERED_WEIGHT, WORK_KNOWN_AFTER, HIDDEN_PER_COVERED_WEIGHT, MOST_COVERED_EXTRA = 2.0, 50, 20, 8.0
# Past this many calls for a gradient, descents run few at a time, and take long steps. Solvers of many
# inputs.
DEAR_GRADIENT = 32
# The fewest and the most descents at a time, with cheap and with dear gradients.
CHEAP_WAVE, DEAR_WAVE = (8, 128), (2, 8)
# Descents end after so many calls a gradient in vain, plus so many starts for each hidden design point.
# Without the first, curved limit states waste calls; without the second, k-of-n systems lose corners.
FRUITLESS_CALLS, FRUITLESS_STARTS_PER_HIDDEN = 400, 4
# Starts whose directions have a larger cosine would reach the same design point.
SAME_DIRECTION = 0.95
# So many design points are remembered, to tell a ring from them.
MOST_SITES = 200


def covered_weight(work: float, failing_draws: int, hidden: int) -> float:
    """In units of P."""
    leeway = min(work, MOST_EXCUSING_WORK) if failing_draws > WORK_KNOWN_AFTER else 0.0
    return COVERED_WEIGHT + leeway + min(hidden / HIDDEN_PER_COVERED_WEIGHT, MOST_COVERED_EXTRA)


def descents_at_a_time(hidden: int, cheap: bool) -> int:
    """The more have been found, the more there are likely to be."""
    (fewest, most), wanted = (CHEAP_WAVE, hidden) if cheap else (DEAR_WAVE, hidden // 2)
    return min(max(wanted, fewest), most)


# --- Rings and shells: one wide component in place of endless design points

# With so many design points, descents start between neighbours, off centre as the midpoint may be a saddle.
RING_SITES, RING_BETWEEN, RING_TEST_ITERATIONS = 6, (0.55, 0.45), 8
# It is a ring if so many of them stay clear of the known points, by this share of the squared gap.
RING_VOTES, RING_CLEARANCE = 5, 0.08
# Waves of descents from widened starts then find its extent, within so many calls a gradient,
RING_WAVES, RING_WAVE, RING_START_SPREAD, RING_CALLS = 8, 10, 1.5, 1000
# until it has so many sites for each of its directions and so many more, or a wave adds fewer than those.
RING_SITES_PER_DIRECTION, RING_SPARE_SITES = 1.5, 5
# The wide component covers the design points within this distance of the ring.
RING_WIDTH = 1.5
# A climb may overrate its set, so only this share counts as sure. A ring starts at so many times that.
SURE_SHARE_OF_CLIMB, RING_MASS_FACTOR = 1e-2, 30
# Failing points that outweigh a few design points suggest a shell, if a gradient takes fewer calls than this.
SHELL_GRADIENT_CALLS = 200
# With so many design points, failing points that are still unseen get a wide component over them all.
SPANNING_SITES = 5

# --- Failing points from climbs and checks

# A mostly unseen sample counts for so many times the negligible at least, and draws then measure it. Its own
# estimate may be far too low. Pockets, and steps in many dimensions.
UNSEEN_SAMPLE_FLOOR = 4
# Unexplained points start descents above this share of the negligible, or always after so many hidden points.
STRAY_SHARE, SEVERAL_HIDDEN = 0.1, 2
# What descents leave is split into at most so many clusters. In many dimensions, smaller ones are noise.
MOST_CLUSTERS, SMALLEST_CLUSTER = 12, 4

# --- The components' shares

# This share of the draws goes by the root of the probability, which bounds a small mode's weights. Many
# modes.
BY_PROBABILITY, BY_ROOT = 0.85, 0.15
# After so many draws, a component's measured probability replaces its guessed one. Till then it gets extra
# draws, in full if its weight is above one in that many. Corners and k-of-n systems.
TRIED_DRAWS, FULL_TRIAL_ONE_IN = 24, 300
# Guesses are corrected by the ratio that tried components show, within these bounds. Curved modes.
LEAST_GUESS_RATIO, MOST_GUESS_RATIO = 0.03, 30.0
# With less than this share of its guess measured, a component keeps that share of it, fading with its draws.
# Thin bands, which draws miss at first.
MISSED_SHARE, KEPT_GUESS = 1e-3, 1 / 8
# No component falls below this share of the largest, so that its logarithm stays finite.
LEAST_MASS_SHARE = 1e-9
# Components that together hold a twentieth of the negligible are dropped, as each costs time at every draw;
# but only after so many draws, or about their due of a round of that size.
PRUNED_ONE_IN, PRUNE_AFTER_DRAWS, PRUNE_AFTER_ROUND = 20, 6.0, 30
# Time and memory bound the components, and their numbers in all, but there is always room for some.
MOST_COMPONENTS, MOST_COMPONENT_NUMBERS, FEWEST_PLACES = 2500, 6_000_000, 50

# --- The fit

# Up to so many components, a fit takes a second step of EM.
SECOND_STEP_COMPONENTS = 32
# The weights of a component's n draws are clipped at the largest but √n / 2, so that one heavy draw cannot
# collapse it (Koblents and Míguez 2015). Concave limit states.
CLIPPED_ONE_IN = 2
# The worth of a Markov chain's point against an independent one, in few and in many dimensions. It halves
# once a component has so many weighted draws. Thin bands, where few draws fail.
CHAIN_WORTH, CHAIN_WORTH_IN_MANY, CHAIN_FADES_AT = 0.3, 0.15, 30
MOST_CHAIN_POINTS = 8_000
# A fit never promises less work than this.
LEAST_WORK = 0.05

# --- Training

# A round has at least so many draws; more for each component, and half of all before it, each up to a limit.
ROUND, DRAWS_PER_COMPONENT, MOST_FOR_COMPONENTS, MOST_IN_A_ROUND = 256, 8, 2000, 8000
# Training ends at this share of the draws that it could save.
TRAINING_SHARE = 0.25
# It goes on while a round raises P by this factor: the fit is still on its way. Plateaus far out.
RISING = 3
# It never takes over this share of what splitting would at the usual target, nor these calls and more an
# input.
SHARE_OF_SPLITTING, USUAL_COV, MOST_TRAINING, MOST_TRAINING_AN_INPUT = 0.3, 0.05, 30_000, 60
# A fit flatters itself on its own points, so the round's own work counts. With over so many failures, one
# heavy draw may only double it. Curved limit states.
WELL_HIT, MOST_WORK_RISE = 40, 2
# With fewer failures in a round, chains of so many steps explore the failure set. Thin bands.
POORLY_HIT, CHAIN_STEPS = 20, 4
# Given so many failures, a draw is heavy above P times this or times a multiple of the work. Of the heaviest,
# a few that lie apart get components, of at least this share of P. Concave limit states and saddles.
HEAVY_AFTER_HITS, HEAVY_WEIGHT, HEAVY_PER_WORK = 5, 10.0, 3
HEAVIEST, PATCHES, PATCHES_APART, PATCH_SHARE = 12, 4, 1.0, 0.02
# In many dimensions, components are also fitted along the directions in which gradients at failing points
# turn. Curvature in a subspace. At most so many, from so many gradients: exact, or by differences.
MOST_GUIDES, FEWEST_GUIDE_GRADIENTS, EXACT_GUIDE_GRADIENTS = 12, 6, 32
# A direction counts above this mean squared turn, and so many times that of the lower quartile.
LEAST_TURN, TURN_OVER_QUARTILE = 2e-3, 5
# The points of chains show chance directions, so they serve only after so many rounds.
GUIDES_FROM_CHAINS_AFTER = 3


def round_size(components: int, trained: int) -> float:
    return max(
        ROUND, min(DRAWS_PER_COMPONENT * components, MOST_FOR_COMPONENTS), min(trained / 2, MOST_IN_A_ROUND)
    )


def training_limit(probability: float, dimension: int) -> float:
    by_splitting = SHARE_OF_SPLITTING * splitting.work(probability) / USUAL_COV**2
    return min(by_splitting, MOST_TRAINING + MOST_TRAINING_AN_INPUT * dimension)


# --- Widened samples

# A check draws so many, in two halves; and more for each hidden design point, up to so many. Many modes.
PROBE, MOST_PROBE_GROWTH = 576, 60
# The first spread puts the limit state this far out. It is at least that much, as if P were at most that.
PROBE_REACH, LEAST_FIRST_SPREAD, MOST_PROBE_PROBABILITY = 1.2, 1.3, 0.05
# A sample of which over this share fails hides the regions in one another. It is narrowed by that factor,
# down to that spread. Shells, and many modes.
SATURATED_SHARE, NARROWING, NARROWEST_RETRY = 0.7, 0.7, 1.7
# The spread is then steered until this share fails: more where design points have been hidden.
FAILING_SHARE, FAILING_SHARE_IF_HIDDEN = 0.15, 0.25
# Bounds on the share that steering believes, and on one change of the spread.
BELIEVED_SHARES, SPREAD_CHANGES = (0.02, 0.45), (0.72, 1.4)
# The spread stays above this, and below so many times the first.
LEAST_SPREAD, MOST_WIDENING = 1.2, 2.2
# In few dimensions, if over this share fails, the second half is narrower. Pockets near the origin.
POCKET_SHARE = 0.05


def first_spread(probability: float) -> float:
    return max(
        LEAST_FIRST_SPREAD, -float(special.ndtri(min(probability, MOST_PROBE_PROBABILITY))) / PROBE_REACH
    )


# --- Measuring what a check has found

# If descents alone found so many times the negligible, the check has failed, and measuring would be wasted.
PLAIN_MISS = 4
# Over so many hidden design points are many: more particles measure the rest, and two checks must pass.
MANY_HIDDEN = 8
# A few particles mostly underrate a set, and the more the farther they go. They follow it to the negligible
# over this factor times P to the minus that power, the second after several hidden points. Very rare modes.
CAUTION, CAUTION_POWER, CAUTION_POWER_IF_HIDDEN = 3, 0.05, 0.2
# A region with over so many unseen hits, and one in so many of all hits, rivals the known ones. It is
# followed so many times deeper. If its particles die out, it counts for so many times the negligible.
# Two-sided pass-or-fail output in many dimensions.
RIVAL_HITS, RIVAL_ONE_IN, RIVAL_DEPTH, LOST_RIVAL = 8, 5, 1e8, 3


def caution(probability: float, hidden: int) -> float:
    return CAUTION * probability ** -(CAUTION_POWER_IF_HIDDEN if hidden > SEVERAL_HIDDEN else CAUTION_POWER)


# --- When the checks have passed

# A second climb is worth its price before a run of this much work, or if the first found so many times P.
# Sets that widening moves away from.
LONG_RUN_WORK, CLIMB_DISAGREES = 6, 10
# This share of a climb's points may be unseen by chance.
STRAY_SHARE_OF_CLIMB = 0.05
# A check finds only a few of many design points, so what it may find halves after so many. k-of-n systems.
STRICTER_AFTER_HIDDEN = 4
# After a failed check, two must pass if P is below this.
VERY_RARE = 1e-8
# Learning gives up after so many failed checks without a new design point, or so many limits of training.
FRUITLESS_CHECKS, MOST_TRAININGS = 8, 10
# While a check finds over so many design points, training would be wasted; unless the components have grown
# by that factor and that many since the last.
STILL_FINDING, RETRAIN_GROWTH, RETRAIN_EXTRA = 2, 4, 30


def allowed_miss(negligible: float, hidden: int, found_new: bool) -> float:
    """The most that a check may find and still pass."""
    return negligible * (
        STRICTER_AFTER_HIDDEN / (STRICTER_AFTER_HIDDEN + hidden) if found_new else CHECK_SLACK
    )


def clean_checks_needed(hidden: int, failed_checks: int, probability: float) -> int:
    """One check finds only a few of many design points, and misses more the rarer the event is."""
    missed_before = failed_checks > 0 and probability < VERY_RARE
    return 2 if hidden > MANY_HIDDEN or missed_before else 1


# --- Starting from a nearby problem's density

# Above this probability, starting afresh is as cheap.
MOST_CARRIED_PROBABILITY = 0.05
# Each of a series of runs adds its check to those before, so one of this size serves.
CARRIED_PROBE = 192
# The old design points are near the new ones, so that so many iterations reach them.
CARRIED_ITERATIONS = 12
# A shape is of no use once the cosine between its old and new direction is below this. Thin components.
TURNED = 0.998
# With no design point to go by, the limit state has moved by an unknown amount. No variance is then below
# this.
LEAST_CARRIED_VARIANCE = 0.7

# --- The final draws

# The variance of fewer draws is not to be trusted. An interim estimate is shown from that many on.
FEWEST_DRAWS, FEWEST_SHOWN = 512, 128
# A batch follows the plan until so many draws are in, and then their own variance.
PLANNED_DRAWS = 256
# A batch multiplies the draws by at most so much, adds at least one in so many, and has between so many
# draws.
MOST_GROWTH, LEAST_GROWTH_ONE_IN, BATCH_SIZES = 4, 12, (64, 2**16)
# Batches are multiples of this, which keeps workers busy.
BATCH_UNIT = 32
# A sample that has met no heavy weight yet looks better than it is. So this share of the planned draws is
# taken in any case, and drawing goes on while one draw makes that share of the variance; but neither beyond
# so many times the draws that seem needed. Concave limit states and heavy tails.
SHARE_OF_PLAN, DOMINANT_SHARE, MOST_OVERSAMPLING = 0.8, 0.2, 3
# Checks that found something are likely to have left something. Each of the first few adds this share of the
# target variance to the error bar. Many hidden modes.
VARIANCE_PER_FAILED_CHECK, COUNTED_FAILED_CHECKS = 0.1, 4
# The density is learnt again if the draws would be so many times the plan and so many more; at most so often.
POOR_FACTOR, POOR_EXTRA, RESTARTS = 3, 2000, 3
# `auto` leaves the run to splitting if the work of a draw is so many times that of moving particles.
DEARER_THAN_SPLITTING = 2


def in_batch_units(count: float) -> int:
    return BATCH_UNIT * math.ceil(count / BATCH_UNIT)
