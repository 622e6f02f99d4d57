"""Means given failure of values on the lines, sharpened by control variates."""

from __future__ import annotations

import numpy as np

from rareflow.problem import Array, Failures
from rareflow.studies.findings.boundary import Mean
from rareflow.studies.findings.slopes.lines.layout import Lines, Unsuited
from rareflow.studies.findings.slopes.unseen import unseen_variance

# Control variates serve where they leave at most this share of the variance.
_WORTHWHILE = 0.7
# A control variate so many standard errors from 0 shows that the lines miss part of the limit state.
_MISSED = 5.0
# A region with fewer samples may well have too small a share, which their own scatter does not show.
_FEWEST_SAMPLES = 10
# Where regions meet, some lines have no end, and so the value 0. If none of them was drawn, as many as three
# were to be expected (the rule of three), which is two standard errors of so many.
_UNDRAWN_LINES = 1.5


class Means:
    """The regions' shares come from all the failing samples."""

    def __init__(self, failures: Failures, lines: Lines, controls: Array) -> None:
        self.lines, self.shares = lines, failures.shares
        self.groups = np.unique(failures.groups, return_inverse=True)[1]
        self.region_shares = np.bincount(lines.region_of, self.shares)
        self.region_of_line = lines.region_of[lines.rows]
        counts = np.bincount(lines.region_of)
        self.thin_regions = np.flatnonzero((counts > 0) & (counts < _FEWEST_SAMPLES))
        self.weights = self.region_shares[self.region_of_line] * lines.weights
        endless = self.shares @ lines.regions.are_endless(failures.points)
        self.endless_error = min(float(endless), _UNDRAWN_LINES / len(lines.rows))
        self.control_means = self.weights @ controls
        self.control_errors = np.column_stack([self._errors(control) for control in controls.T])
        if (np.abs(self.control_means) > _MISSED * np.linalg.norm(self.control_errors, axis=0)).any():
            raise Unsuited
        self.fit = np.linalg.pinv(self.control_errors)
        self.leverages = np.einsum("gk,kg->g", self.control_errors, self.fit)

    def _by_region(self, values: Array) -> Array:
        return np.bincount(self.region_of_line, self.lines.weights * values)

    def _errors(self, values: Array) -> Array:
        """What each independent group of samples adds to the error of the mean."""
        lines = self.lines
        by_region = self._by_region(values)
        errors = self.shares * (by_region[lines.region_of] - self.weights @ values)
        # A line pulls its region's mean towards itself, which hides that share of its error.
        unhidden = 1 / np.sqrt(np.maximum(1 - lines.weights, 1e-12))
        errors[lines.rows] += self.weights * unhidden * (values - by_region[self.region_of_line])
        return np.bincount(self.groups, errors)

    def of(self, values: Array, one_sample: float) -> Mean:
        value, errors = float(self.weights @ values), self._errors(values)
        coefficients = self.fit @ errors
        # Each group's error as a fit without it would leave it, so that a lucky fit claims nothing.
        left = (errors - self.control_errors @ coefficients) / np.maximum(1 - self.leverages, 1e-12)
        if left @ left < _WORTHWHILE * (errors @ errors):
            value, errors = value - float(self.control_means @ coefficients), left
        covariance = float(errors @ np.bincount(self.groups, self.shares))
        thinning = max(1.0, float(self.weights[values != 0].max() / (self.shares @ self.shares)))
        unseen = unseen_variance(self.weights, values, errors, one_sample, thinning)
        # A thin region's own samples may be far lighter than the one more that it could have had.
        one_more = (self.shares @ self.shares) * (self._by_region(values)[self.thin_regions] - value)
        unseen = max(unseen, float(one_more @ one_more), (self.endless_error * value) ** 2)
        return Mean(value, float(errors @ errors) + unseen, covariance)
