"""Accelerated failure time models: log T = x'b + scale e, where e has one of three standard distributions.

Each stratum has a scale of its own, as in R's survreg. With r = (log t - x'b) / scale, a row contributes the log
survival at its stop, less that at its start, and the log hazard at its event. An event at time 0 has no density, so it
counts as one that came before the first time above 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._engine.likelihood.by_rows import Derivatives, RowLikelihood, in_location_and_scale
from macv_sm._engine.survival.pieces import Exposure, Pieces
from macv_sm._engine.survival.risk_sets import FollowUp
from macv_sm._support import Array

Slopes = tuple[Array, Array, Array]
"""A function of r, with its first and second derivatives."""


class Law(ABC):
    """The distribution of e."""

    @abstractmethod
    def log_survival(self, r: Array) -> Array: ...

    @abstractmethod
    def log_hazard(self, r: Array, log_survival: Array) -> Slopes: ...

    @abstractmethod
    def restricted_share(self, r: Array, scale: Array) -> Array:
        """The mean of min(T, t), as a share of t."""

    def both(self, r: Array) -> tuple[Slopes, Slopes]:
        """The log survival and the log hazard. The slope of the first is minus the hazard."""
        survival = self.log_survival(r)
        hazard = self.log_hazard(r, survival)
        slope = -np.exp(hazard[0])
        return (survival, slope, slope * hazard[1]), hazard


class ExtremeValue(Law):
    def log_survival(self, r: Array) -> Array:
        return -np.exp(r)

    def log_hazard(self, r: Array, log_survival: Array) -> Slopes:
        return r, np.ones(1), np.zeros(1)

    def restricted_share(self, r: Array, scale: Array) -> Array:
        from scipy.special import gammainc, gammaln

        return np.where(r < -30, 1.0, np.exp(gammaln(1 + scale) - scale * r) * gammainc(scale, np.exp(r)))


class Normal(Law):
    def log_survival(self, r: Array) -> Array:
        from scipy.special import log_ndtr

        return log_ndtr(-r)

    def log_hazard(self, r: Array, log_survival: Array) -> Slopes:
        logarithm = -(r**2 + np.log(2 * np.pi)) / 2 - log_survival
        hazard = np.exp(logarithm)
        return logarithm, hazard - r, hazard * (hazard - r) - 1

    def restricted_share(self, r: Array, scale: Array) -> Array:
        from scipy.special import log_ndtr, ndtr

        return np.where(np.isneginf(r), 1.0, ndtr(-r) + np.exp(scale**2 / 2 - scale * r + log_ndtr(r - scale)))


class Logistic(Law):
    def log_survival(self, r: Array) -> Array:
        return -np.logaddexp(0, r)

    def log_hazard(self, r: Array, log_survival: Array) -> Slopes:
        survival = np.exp(log_survival)
        return r + log_survival, survival, survival * np.expm1(log_survival)

    def restricted_share(self, r: Array, scale: Array) -> Array:
        from scipy.special import hyp2f1

        return hyp2f1(1, scale, 1 + scale, -np.exp(r))


LAWS = {"weibull": ExtremeValue(), "lognormal": Normal(), "loglogistic": Logistic()}


@dataclass(frozen=True)
class FailureTimes(RowLikelihood):
    """The predictors are the mean of log T, less e, and the log scale. ``pieces`` are those of the training rows."""

    law: Law
    pieces: Pieces

    looseness = 8.0

    @cached_property
    def follow_up(self) -> FollowUp:
        return FollowUp.of(self.rows)

    @cached_property
    def _log_stop(self) -> Array:
        stop = self.follow_up.stop
        return np.log(np.maximum(stop, stop[stop > 0].min()))

    @cached_property
    def units(self) -> Sequence[float]:
        return float(np.std(self._log_stop)) or 1.0, 1.0

    @property
    def widths(self) -> Sequence[int]:
        return (strata,) if (strata := len(self.pieces.last_times)) > 1 else ()

    def design(self, z: Array) -> Array:
        is_in = self.follow_up.stratum == np.arange(len(self.pieces.last_times))[:, None]
        return np.concatenate([z, np.broadcast_to(is_in, (len(z), *is_in.shape))], axis=1)

    def guess(self) -> Sequence[float]:
        return float(self._log_stop.mean()), float(np.log(self.units[0]))

    def start(self, z: Array, weights: Array) -> Array:
        start = super().start(z, weights)
        start[:, z.shape[1] :] = self.guess()[1]
        return start

    def directions(self, columns: Array) -> Array:
        return np.pad(columns, [(0, 0), (0, len(self.pieces.last_times))])

    def open_sides(self) -> Array:
        return np.where(self.follow_up.event, -1.0 * (self.follow_up.stop == 0), 1.0)

    def has_no_maximum(self, design: Array, rows: Array, hint: Array) -> bool:
        """After a late entry the log-logistic's hazard has a limit, which even rows with events can prefer."""
        size = len(design) - len(self.pieces.last_times)
        drifts = self.follow_up.start.any() and np.ptp(hint[:size] @ design[:size, rows]) > 0.3
        return bool(drifts) or super().has_no_maximum(design, rows, hint)

    def derivatives(self, eta: Sequence[Array], order: int) -> Derivatives:
        (start, stop, event, _), scale = self.follow_up, np.exp(eta[1])
        survival, hazard = self.law.both(r := (self._log_stop - eta[0]) / scale)
        slopes = [of_survival + event * of_hazard for of_survival, of_hazard in zip(survival, hazard)]
        if (at_zero := stop == 0).any():
            early = [values[:, at_zero] for values in survival]
            odds = 1 / np.expm1(-early[0])
            failed = np.log(-np.expm1(early[0])), -early[1] * odds, -(early[2] + early[1] ** 2 * (1 + odds)) * odds
            for values, of_failure in zip(slopes, failed):
                values[:, at_zero] = of_failure * event[at_zero]
        found, has_density = in_location_and_scale(r, slopes, scale), event & ~at_zero
        found[()] = found[()] - has_density * (eta[1] + self._log_stop)
        found[1,] = found[1,] - has_density
        if (is_late := start > 0).any():
            r = (np.log(np.where(is_late, start, 1.0)) - eta[0]) / scale * is_late
            before = in_location_and_scale(r, [values * is_late for values in self.law.both(r)[0]], scale)
            found = {key: values - before[key] for key, values in found.items()}
        return found

    def cumulative_hazard(self, eta: Sequence[Array], times: Array) -> Array:
        return -self.law.log_survival((np.log(times) - eta[0]) / np.exp(eta[1]))

    @cached_property
    def _exposure(self) -> Exposure:
        return self.pieces.exposure(self.rows)

    def scored(self, eta: Sequence[Array]) -> Array:
        """The log likelihood through the knots, as for a Cox model."""
        exposure, knots = self._exposure, (self.pieces.left, self.pieces.right)
        left, right = (self.cumulative_hazard(eta, ends[exposure.last]) for ends in knots)
        lived, in_last = left + exposure.before_stop * (right - left), right - left
        if self.follow_up.start.any():
            left, right = (self.cumulative_hazard(eta, ends[exposure.first]) for ends in knots)
            lived = lived - left - exposure.before_start * (right - left)
        return exposure.log_likelihood(lived, in_last)
