"""Bounds on a probability when some calls gave no number: with all of them safe, and with all failed."""

from __future__ import annotations

import math

from scipy import special

from rareflow.problem import Estimate, FailedCalls, is_defined

# A figure from a rough run is moved outwards by so many standard errors, or it would be no bound every other
# time.
_STANDARD_ERRORS = 2
# Past this share of failed calls among the failing samples, too few others are left to measure their part.
_MOSTLY_UNDEFINED = 0.9

Bounds = tuple[float, float]


def undefined_share(estimate: Estimate) -> float:
    """The share of the probability that is due to failed calls."""
    failures = estimate.failures
    return 0.0 if failures is None else float(failures.shares @ ~is_defined(failures.margins))


def _beyond_nearest(calls: FailedCalls) -> float:
    """The probability of the half-space beyond the failed call that is nearest the origin."""
    return float(special.ndtr(-calls.nearest))


def could_hide_design_point(calls: FailedCalls, estimate: Estimate) -> bool:
    """Whether failed calls lie where they could outweigh what FORM found."""
    return estimate.design is not None and _beyond_nearest(calls) > (estimate.probability or 0.0)


def around_design_point(calls: FailedCalls, probability: float) -> Bounds:
    """A search that meets failed calls by chance cannot tell how far they reach.

    Far out, where a strict run lets them pass, they are taken to fill the half-space beyond the nearest.
    """
    beyond = _beyond_nearest(calls)
    far_out = calls.strict and beyond < probability
    return max(0.0, probability - beyond), probability + beyond if far_out else 1.0


def needs_second_run(calls: FailedCalls, estimate: Estimate) -> bool:
    """Whether only a run that takes failed calls the other way can give the other bound."""
    if calls.as_failure:
        return bool(estimate.probability) and undefined_share(estimate) > _MOSTLY_UNDEFINED
    return bool(estimate.probability) or estimate.finished


def from_one_run(calls: FailedCalls, estimate: Estimate, certain: float) -> Bounds:
    """From the failing samples. With none, the run's own bound or else `certain`, the most that P can be."""
    if estimate.probability:
        return estimate.probability * (1 - undefined_share(estimate)), estimate.probability
    return 0.0, estimate.interval[1] if estimate.interval and calls.as_failure else certain


def from_two_runs(calls: FailedCalls, first: Estimate, reversed_run: Estimate, certain: float) -> Bounds:
    """One bound from each run, of which the second took failed calls the other way."""
    probability, found = first.probability or 0.0, reversed_run.probability or 0.0
    trusted = reversed_run.finished and not reversed_run.doubts
    error = _STANDARD_ERRORS * (reversed_run.cov or 0.0)
    if calls.as_failure:
        return min(found * math.exp(-error), probability) if trusted else 0.0, probability
    low = probability * (1 - undefined_share(first))
    if trusted and found:
        share = undefined_share(reversed_run)
        return low, low + found * (share + error * math.sqrt(share))
    return low, reversed_run.interval[1] if trusted and reversed_run.interval else certain
