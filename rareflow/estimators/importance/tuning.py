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

# This share of the target error may be missed without further search. That much of P is *negligible*.
# Otherwise any remote region would fail the checks, as the far side of a pass-or-fail output does.
TOLERATED = 0.25
# A check passes if it finds no more than this many times the negligible.
CHECK_SLACK = 2
# Below this target, smaller regions matter, so checks and climbs take twice the samples. Small pockets.
# Training no longer grows as the target falls below it.
PRECISE_COV = 0.02


def effort(cov: float) -> int:
    return 1 if cov >= PRECISE_COV else 2


# --- Crude Monte Carlo, where failures are common

# The pilot prices crude Monte Carlo only if it holds this many failures. Else one lucky failure of a rare
# event would commit a run with a loose target to it.
PRICING_HITS = 10
# The price of the other way: about the calls that exploring, fitting and checking take, and the work of a
# good density. Events so common that crude Monte Carlo is done sooner.
OVERHEAD, USUAL_WORK = 2000, 1.5


# --- Exploring

# Each announced mode gets a descent of its own, unless one gradient of them all would take more calls than
# this. In a series system, the least margin may lead to only one of the modes.
ANNOUNCED_MODE_CALLS = 20_000
# Those descents start this far from the origin, where a symmetric mode, such as a saddle, has no slope.
START_OFFSET = 0.1
# Behind a solver no mode is announced, so descents also start from the pilot's worst points. There are at
# most so many, and fewer if one gradient of them all would take more than so many calls.
PILOT_DESCENTS, PILOT_DESCENT_CALLS = 6, 60
# If over this share of the pilot fails, N(0, I) itself becomes a component, with that share of P. Where
# failures are so common, that bounds the weights even in regions that nothing has found.
COMMON_SHARE, CENTRAL_MASS_SHARE = 0.02, 0.1
# The first climb gives up only below both this share of the design points' probability and that probability.
# It must go deep, as a thin band is far less probable than the half-space behind its design point.
CLIMB_DEPTH, CLIMB_FLOOR = 1e-12, 1e-25
# A later climb gives up once its set is so many times less probable than the negligible. Following a remote
# mode to its end would only cost calls.
LATER_CLIMB_DEPTH = 30
# No descent reaches a mode whose margin has steps. Up to so many such announced modes get a climb each.
CLIMBED_MODES = 6
# A plateau, or pass-or-fail output, gives neither descents nor climbs a lead. Samples of the first size are
# then widened by each factor in turn until one holds a failure, and after them samples of the second size.
BLIND_SIZES, BLIND_SPREADS = (288, 3456), (1.6, 2.5, 4.0, 7.0, 12.0)

# --- Which failing points the density accounts for

# A point is *unseen* if a draw there would weigh more than so many times P, plus an excuse.
UNSEEN_WEIGHT = 12.0
# The excuse is the larger of these multiples of the work and of the median weight of a failing draw. No
# Gaussian fits a thin shell, and without the excuse all of a known one would seem to have been missed.
UNSEEN_PER_WORK, UNSEEN_PER_MEDIAN = 4, 6
# Work above this excuses no more. Before the first fit it is infinite, and would hide every second mode.
MOST_EXCUSING_WORK = 20.0
# The median is that of the latest so many failing draws. It is capped too, so that a thin band which draws
# hardly ever hit stays unseen.
MEDIAN_DRAWS, MOST_MEDIAN_WEIGHT = 200, 1e3
# Far out, every draw weighs little, even one in an unknown corner of a k-of-n system. So a point is
# *unexplained* if it is unseen, or if the tangent planes of no design point predict that it fails. It may lie
# this far short of them, or much of a slightly concave failure set would be unexplained.
PLANE_SLACK = 0.2
# Plateaus and pass-or-fail output have no tangent planes. There, a tried component stands for the half-space
# that begins this far short of its mean. Within that radius of the origin, a mean shows no direction.
SAMPLED_PLANE_SLACK, SAMPLED_PLANE_RADIUS = 0.3, 2


def unseen_weight(work: float, median_weight: float) -> float:
    """In units of P."""
    return UNSEEN_WEIGHT + max(
        UNSEEN_PER_WORK * min(work, MOST_EXCUSING_WORK), UNSEEN_PER_MEDIAN * median_weight
    )


# --- Descents to design points

# Design points closer than this are one. On a curved limit state, no two descents end at quite the same spot.
APART = 0.8
# A design point gets a component only if its probability is above this share of the target error, so that
# the remote modes of a large system take no draws.
MATTERS = 1e-3
# The share is smaller for an announced mode, which may hold most of P beside a thin band that only seems
# far likelier.
ANNOUNCED_MATTERS = 1e-6
# Hidden design points make the checks stricter and dearer, so minor modes below this share do not count.
HIDDEN_MATTERS = 4e-3
# A design point is *covered*, and gets no component, if a draw there weighs less than so many times P. Along
# a ridge, or round a polygon, a few components thus serve for many design points.
COVERED_WEIGHT = 2.0
# The work is added to that weight, once over so many draws have failed.
WORK_KNOWN_AFTER = 50
# So is 1 for every so many hidden design points, up to that limit.
HIDDEN_PER_COVERED_WEIGHT, MOST_COVERED_EXTRA = 20, 8.0
# A gradient is *dear* above this many calls, as behind a solver of many inputs. With cheap ones, descents
# from failing points take short steps, so that they stay in their own mode and do not leap to a likelier one.
DEAR_GRADIENT = 32
# The fewest and the most descents in a *wave*, which shares its batches of calls. With dear gradients a wave
# is small, as one mode may explain all points. It grows so that many modes take few batches.
CHEAP_WAVE, DEAR_WAVE = (8, 128), (2, 8)
# Descents are given up once a gradient at each of the starts that found nothing new adds up to so many calls.
# Pass-or-fail output would else pay for them at every check.
FRUITLESS_CALLS = 400
# The starts of a wave lie in different directions, so that the many points of one mode do not crowd out the
# few of another. Directions with a larger cosine than this would lead to the same design point.
SAME_DIRECTION = 0.95
# The latest so many design points are remembered as *sites*, however improbable, to tell a ring from them.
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

# Once there are so many sites, a descent of so many iterations starts between each and its neighbour.
RING_SITES, RING_TEST_ITERATIONS = 6, 8
# It starts off centre. Half way between two equal modes lies a saddle, where it would stay as on a ring.
RING_BETWEEN = (0.55, 0.45)
# Between separate modes, such a descent ends at a site. So the sites lie on a ring if so many descents stay
# clear of them all, by this share of the squared gap between the neighbours.
RING_VOTES, RING_CLEARANCE = 5, 0.08
# A few sites do not show which of many directions a shell spans. Up to so many waves of so many descents
# find that out, from starts of that spread.
RING_WAVES, RING_WAVE, RING_START_SPREAD = 8, 10, 1.5
# There are fewer waves if one gradient for each would take more calls than this.
RING_CALLS = 1000
# A ring of few directions needs few. They end once there are so many sites for each direction and so many to
# spare, or once a wave adds fewer than those spare ones.
RING_SITES_PER_DIRECTION, RING_SPARE_SITES = 1.5, 5
# The wide component takes the place of the design points within this distance of the ring.
RING_WIDTH = 1.5
# The half-spaces of its design points hold almost none of a shell of many directions, so a climb sets the
# scale of P. It may overrate its set, so only this share counts as sure. A ring starts at so many times that.
SURE_SHARE_OF_CLIMB, RING_MASS_FACTOR = 1e-2, 30
# Unseen failing points that outweigh all components suggest a shell, of which too few sites are known for the
# test. More descents then start at random, if a gradient takes fewer calls than this.
SHELL_GRADIENT_CALLS = 200
# With so many sites, failing points that are still unseen get one wide component over all the sites. Much of
# P may lie between the design points of many modes.
SPANNING_SITES = 5

# --- Failing points from climbs and checks

# A few particles may underrate a pocket or a plateau by orders of magnitude. So a sample that is mostly
# unseen counts for at least so many times the negligible. It gets a component, whose draws then measure it.
UNSEEN_SAMPLE_FLOOR = 4
# The unexplained points of a sample are its *strays*. They start descents only if some points are unseen, and
# they hold over this share of the negligible. Behind a solver of many inputs, descents are too dear for less.
STRAY_SHARE = 0.1
# After more hidden design points than this, any stray starts a descent, as such a system tends to have more.
ALL_STRAYS_AFTER_HIDDEN = 2
# What descents leave unseen is split into at most so many clusters, each with a component. One for both sides
# of a pass-or-fail output would lie between them. Several clusters may be a shell, so they also get a wide
# component at the origin.
MOST_CLUSTERS = 12
# In many dimensions the centre of a smaller cluster is mostly noise, and a component there misses its region.
SMALLEST_CLUSTER = 4

# --- The components' shares

# Most draws are shared out by the components' probabilities, and the rest by their square roots. That bounds
# the weights in a mode whose probability is underrated. Many modes of unequal size.
BY_PROBABILITY, BY_ROOT = 0.85, 0.15
# A component starts with a guess of its probability. The measured one takes over step by step, and wholly
# after this many draws. Else a few unlucky draws would starve it. Many modes.
TRIED_DRAWS = 24
# Until then, training gives it extra draws: all that it lacks if it has at least one draw in this many, and
# fewer in proportion otherwise. An underrated mode needs them; many remote modes would waste them.
FULL_TRIAL_ONE_IN = 300
# Guesses are multiplied by the ratio of measured to guessed probability that the tried components show, as
# the modes of a k-of-n system are all curved alike. But one mode can mislead. A thin band is far overrated by
# its plane, so a new design point enters with at least the first ratio, and a check still notices it. A climb
# can far underrate a plateau, so no guess is raised by more than the second.
LEAST_GUESS_RATIO, MOST_GUESS_RATIO = 0.03, 30.0
# If draws measure less than the first share of a guess, they may just have missed the set. The component then
# keeps the second share of its guess, which fades as its draws grow. A thin band beside another mode.
MISSED_SHARE, KEPT_GUESS = 1e-3, 1 / 8
# No component falls below this share of the largest, so that its logarithm stays finite.
LEAST_MASS_SHARE = 1e-9
# Every component costs time at every draw. So the least probable are dropped, while together they hold under
# one part in this many of the negligible. Systems with many remote modes.
PRUNED_ONE_IN = 20
# Time and memory bound the count of components, and that count times the dimension. There is always room for
# the last number of them.
MOST_COMPONENTS, MOST_COMPONENT_NUMBERS, FEWEST_PLACES = 2500, 6_000_000, 50


# --- The fit

# A mixture of up to this many components takes a second step of EM in each fit, as the first leaves a
# component with some of its neighbour's points. Bands that cross. With more components it takes too long.
SECOND_STEP_COMPONENTS = 32
# Of a component's n draws, the √n / 2 heaviest are clipped to the weight of the next (Koblents and Míguez
# 2015), so that one heavy draw cannot undo the fit. Sets with a flank that the density hardly reaches.
CLIPPED_ONE_IN = 2
# The points of Markov chains are fitted too, since only they show a thin band that draws miss. They share
# ancestors, and at full worth would flatten a component by chance. So each counts as this much of an
# independent point, in few and in many dimensions.
CHAIN_WORTH, CHAIN_WORTH_IN_MANY = 0.3, 0.15
# Their worth is halved once a component has this many effective draws, and falls further as those grow.
# Chains that are stuck in one part of the set.
CHAIN_FADES_AT = 30
# Only the latest points of chains are kept, which bounds the time of a fit.
MOST_CHAIN_POINTS = 8_000
# A fit never promises less work than this. A lucky failure in the pilot overrates P, and the work would then
# come out negative.
LEAST_WORK = 0.05


# --- Training

# A round has at least this many draws.
ROUND = 256
# It has so many draws for each component, up to a limit, so that each one's probability is measured. Hundreds
# of modes.
DRAWS_PER_COMPONENT, MOST_FOR_COMPONENTS = 8, 2000
# It has half as many draws as all rounds before it, up to this many, since each fit reads them all again.
# Sets that need long training.
MOST_IN_A_ROUND = 8000
# Training goes on until it has taken this share of the final draws that the density would need. A flat limit
# state then gets one round, and a convex one several.
TRAINING_SHARE = 0.25
# It also goes on while a round raises P by this factor, as the fit is then still on its way to the likeliest
# failures. Plateaus and pass-or-fail output, where the first failures are found far out.
RISING = 3
# Its draws never exceed this share of the calls that splitting takes to reach the usual c.o.v. Sets that no
# density fits, such as fine stripes.
SHARE_OF_SPLITTING, USUAL_COV = 0.3, 0.05
# Nor do they exceed this many, and so many more for each input.
MOST_TRAINING, MOST_TRAINING_AN_INPUT = 30_000, 60
# A fit flatters itself on its own points, so the work that the round's fresh draws showed counts too. Thin
# bands and convex sets. But with over so many failures, it may raise the fit's work only by this factor, so
# that one heavy draw does not prolong the training of a good density. Concave limit states.
WELL_HIT, MOST_WORK_RISE = 40, 2
# After a round with fewer failures than this, Markov chains explore the failure set, and give the fit a point
# after every so many steps. Thin bands and sharp corners.
POORLY_HIT, CHAIN_STEPS = 20, 4
# After a round with at least so many failures, a draw is *heavy* if it weighs more than P times the second
# number, and more than P times the work times the third. The density is too thin there.
HEAVY_AFTER_HITS, HEAVY_WEIGHT, HEAVY_PER_WORK = 5, 10.0, 3
# Of the heaviest draws, a few that lie this far apart get a component, with at least this share of P. The
# flanks of concave limit states and saddles.
HEAVIEST, PATCHES, PATCHES_APART, PATCH_SHARE = 12, 4, 1.0, 0.02
# In many dimensions, components are also fitted along *guides*: the directions in which the gradients at
# failing points turn. Limit states that are curved in a few of many directions.
MOST_GUIDES = 12
# Guides come from at least the first number of gradients. Exact ones are cheap, so up to the second are
# taken; by differences, no more than MOST_GUIDES.
FEWEST_GUIDE_GRADIENTS, EXACT_GUIDE_GRADIENTS = 6, 32
# Each guide adds noise to the fit. So its mean squared turn must exceed the first number, which rules out
# flat limit states, and that multiple of the lower quartile of all directions, which rules out rough ones.
LEAST_TURN, TURN_OVER_QUARTILE = 2e-3, 5
# Guides are found only once, and a chain that has not spread shows too few. So chains serve in place of draws
# only after this many of the smallest rounds. Sets so convex that hardly a draw fails.
GUIDES_FROM_CHAINS_AFTER = 3


def round_size(components: int, trained: int) -> float:
    """The draws of the next round, after `trained` draws in all."""
    for_components = min(DRAWS_PER_COMPONENT * components, MOST_FOR_COMPONENTS)
    return max(ROUND, for_components, min(trained / 2, MOST_IN_A_ROUND))


def training_limit(probability: float, dimension: int) -> float:
    """The draws after which training ends, however poor the density is."""
    by_splitting = SHARE_OF_SPLITTING * splitting.work(probability) / USUAL_COV**2
    return min(by_splitting, MOST_TRAINING + MOST_TRAINING_AN_INPUT * dimension)


# --- Widened samples

# A check takes this many widened draws, in two halves. They find what no slope leads to: pockets, and the
# other side of a pass-or-fail output.
PROBE = 576
# Each hidden design point, up to this many, adds a batch of draws. Otherwise a check of a system with a
# hundred modes meets only about half of them.
MOST_PROBE_GROWTH = 60
# The first spread puts a half-space of probability P this many of its own standard deviations out. A fixed
# spread never reaches very rare modes.
PROBE_REACH = 1.2
# For a common failure that would be no widening. So P counts as at most this.
MOST_PROBE_PROBABILITY = 0.05
# If more than this share of a sample fails, most draws fail in several modes at once, and a known mode masks
# an unknown one. Weakest links of many modes.
SATURATED_SHARE = 0.7
# Such a sample is drawn again with this share of its spread, while the spread is above the second number.
NARROWING, NARROWEST_RETRY = 0.7, 1.7
# From check to check, the spread is steered until this share of the draws fails, or the second share once a
# design point has been hidden. Corners are hit far less often than a half-space of their probability.
FAILING_SHARE, FAILING_SHARE_IF_HIDDEN = 0.15, 0.25
# Steering believes a failing share only within the first bounds, and changes the spread by a factor within
# the second.
BELIEVED_SHARES, SPREAD_CHANGES = (0.02, 0.45), (0.72, 1.4)
# The steered spread is at least the first number, and at most the second times the first spread.
LEAST_SPREAD, MOST_WIDENING = 1.2, 2.2
# In few dimensions and with no hidden design point, the second half is much narrower if more than this share
# of the first fails. Wide draws pass over a pocket that lies nearer the origin than the known region.
POCKET_SHARE = 0.05


def first_spread(probability: float) -> float:
    return -float(special.ndtri(min(probability, MOST_PROBE_PROBABILITY))) / PROBE_REACH


# --- Measuring what a check has found

# If descents alone have found this many times the negligible, the check has failed, and the other hits are
# left unmeasured. On the flanks of a curved mode, measuring them would take most of the check's calls.
PLAIN_MISS = 4
# More hidden design points than this are *many*. Twice the particles then measure the other hits, since a few
# particles keep only a few of many regions. Two checks in a row must then pass. Systems of many modes.
MANY_HIDDEN = 8
# A few particles mostly underrate a set, and the more so the rarer it is. So they give it up only at the
# negligible divided by CAUTION / P^power. The second power holds after several hidden design points. Very
# rare modes that have no slope.
CAUTION, CAUTION_POWER, CAUTION_POWER_IF_HIDDEN = 3, 0.05, 0.2
# A region *rivals* the known ones if its unseen hits are more than the first number, and more than one in so
# many of all hits. It is then unlikely to be negligible, whatever the particles say.
RIVAL_HITS, RIVAL_ONE_IN = 8, 5
# So a rival is followed to a probability this many times lower. Two-sided pass-or-fail output, far out.
RIVAL_DEPTH = 1e8
# In many dimensions its particles often die out, which shows nothing. It then counts for this many times the
# negligible, so that the check fails. Two-sided pass-or-fail output in many dimensions.
LOST_RIVAL = 3
# Particles and draws both creep towards the middle of a far plateau, and may underrate it a thousandfold for
# good. So bisection finds its design point, at 15 calls an input for each plane, with up to this many inputs.
# Pass-or-fail output with several regions, far out.
MOST_INPUTS_ON_PLATEAU = 200
# A run gives that up after so many searches that explain nothing. Pockets, shells and stripes.
FRUITLESS_ON_PLATEAU = 4
# Bisection also finds the corner behind a step in the margin. Of the hits that no tangent planes predict, a
# check tests so many for one, at two to seven calls each. A solver that changes its regime in a mode's flank.
TESTED_FOR_STEPS = 6
# More hidden design points than this are several.
SEVERAL_HIDDEN = 2


def caution(probability: float, hidden: int) -> float:
    return CAUTION * probability ** -(CAUTION_POWER_IF_HIDDEN if hidden > SEVERAL_HIDDEN else CAUTION_POWER)


# --- When the checks have passed

# Widened draws move away from a small set near the origin, but a climb finds it. A check adds a climb if the
# work is above this, as the climb is then cheap beside the final draws.
LONG_RUN_WORK = 6
# It also adds one if the first climb found more than this many times what the density holds.
CLIMB_DISAGREES = 10
# This share of a climb's points may be unseen. One stray particle of a few dozen would otherwise count for
# more than a check may find.
STRAY_SHARE_OF_CLIMB = 0.05
# A check finds only some of many design points, so a small catch says little of what is left. One that finds
# a new design point may find at most the negligible: half of it after this many hidden ones, and less after
# more. Systems of many small modes, such as k-of-n.
STRICTER_AFTER_HIDDEN = 4
# If P is below this and a check has failed, two in a row must pass. One check often overlooks a very rare
# mode.
VERY_RARE = 1e-8
# Learning gives up after this many failed checks that found no new design point. Sets that no mixture covers.
FRUITLESS_CHECKS = 8
# It also gives up once it has spent this many times the limit of training. Systems whose design points never
# end.
MOST_TRAININGS = 10
# While a check finds more design points than this, training waits, as it would soon be out of date. Systems
# of many modes.
STILL_FINDING = 2
# It waits no longer once the components have grown by this factor, and by this many more. Tangent planes
# overrate convex modes, and so P, and so what a check may overlook.
RETRAIN_GROWTH, RETRAIN_EXTRA = 4, 30


def allowed_miss(negligible: float, hidden: int, found_new: bool) -> float:
    """The most that a check may find and still pass."""
    return negligible * (
        STRICTER_AFTER_HIDDEN / (STRICTER_AFTER_HIDDEN + hidden) if found_new else CHECK_SLACK
    )


def clean_checks_needed(hidden: int, failed_checks: int, probability: float) -> int:
    """One check finds only some of many design points, and overlooks more the rarer the event is."""
    missed_before = failed_checks > 0 and probability < VERY_RARE
    return 2 if hidden > MANY_HIDDEN or missed_before else 1


# --- Starting from a nearby problem's density

# A density is not carried on from an event more probable than this, as crude Monte Carlo may well be cheaper
# for the next. Sweeps that run into common failures.
MOST_CARRIED_PROBABILITY = 0.05
# A carried density is checked, since the new problem may have a mode that the old one lacked. A check of this
# small size serves, because each run of a sweep adds its own to those before.
CARRIED_PROBE = 192
# Components move with their design points. The old ones are near the new, so this many iterations reach them.
CARRIED_ITERATIONS = 12
# If the cosine between a design point's old and new direction is below this, its component is shaped afresh.
# A thin one would lie askew to the limit state. Very rare events, and levels that differ in direction.
TURNED = 0.998
# With no design point to go by, the limit state has moved by an unknown amount. So no variance along a
# component's axes is left below this. Sweeps of pass-or-fail output, and levels too dear to descend on.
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
