"""Tobin's (1958) model: a normal response, which is recorded as a limit wherever it lies beyond that."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._engine.likelihood.by_rows import Derivatives, RowLikelihood, in_location_and_scale
from macv_sm._engine.likelihood.jeffreys import Jeffreys
from macv_sm._engine.likelihood.likelihood import Likelihood
from macv_sm._families.likelihood.distribution import DistributionEstimator, DistributionStudy, Quantity
from macv_sm._families.likelihood.firth import FirthEstimator
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._inputs.sample.response import Response, read_response
from macv_sm._inputs.sample.sample import Sample
from macv_sm._study.report_text import ReportText
from macv_sm._support import Array, plain, warn
from macv_sm.exceptions import DataWarning, InputError, InputTypeError

# A response within this share of a limit is that limit, as it was stored in single precision.
_ROUNDING = 1.2e-7


def _log_density(r: Array) -> Array:
    return -(r * r + np.log(2 * np.pi)) / 2


@dataclass(frozen=True)
class CensoredNormal(RowLikelihood):
    """The predictors are the latent mean and the log scale. Every row's likelihood is a function of its residual r."""

    has_sharp_guard = True
    looseness = 4.0  # empirical: ``benchmarks/distributions.py`` checks it

    @property
    def units(self) -> Sequence[float]:
        return self.rows.spread or 1.0, 1.0

    def guess(self) -> Sequence[Array | float]:
        return self.rows.y, np.log(self.units[0])

    def open_sides(self) -> Array:
        """-1 for a row that is censored on the left, and 1 for one on the right."""
        assert self.rows.further is not None
        return self.rows.further[:, 0]

    @cached_property
    def _censored(self) -> Array:
        return np.flatnonzero(self.open_sides())

    def derivatives(self, eta: Sequence[Array], order: int) -> Derivatives:
        """A censored row has log Phi(u), with u = r or -r. Its derivatives follow from Mills' ratio m = phi / Phi."""
        from scipy.special import log_ndtr

        scale, censored = np.exp(eta[1]), self._censored
        r, sign = (self.rows.y - eta[0]) / scale, -self.open_sides()[censored]
        of_tail = [log_ndtr(u := sign * r[:, censored])]
        if order:
            m = np.exp(_log_density(u) - of_tail[0])
            of_tail += [sign * m, second := -m * (u + m)]
        if order > 2:
            third = -second * (u + m) - m * (1 + second)
            of_tail += [sign * third, -third * (u + 2 * m) - 2 * second * (1 + second)]
        slopes = [
            _log_density(r) - eta[1],
            -r,
            *(np.full(r.shape, value) for value in (-1.0, 0.0, 0.0)[: order * 2 - 3]),
        ]
        for values, of_censored in zip(slopes, of_tail):
            values[:, censored] = of_censored
        found = in_location_and_scale(r, slopes[: len(of_tail)], scale)
        return found | {(1,): found[1,] - (self.open_sides() == 0)} if order else found


@dataclass(frozen=True)
class TobitEstimator(FirthEstimator, DistributionEstimator):
    """A limit that does not apply is infinite."""

    left: float
    right: float

    @property
    def extra_names(self) -> list[str]:
        return ["log_scale"]

    def row_likelihood(self, candidate: Candidate) -> CensoredNormal:
        return CensoredNormal(self.rows)

    def likelihood(self, candidate: Candidate) -> Likelihood:
        plain = self.row_likelihood(candidate)
        return Jeffreys(plain, plain, 1) if self.by_firth else plain

    def _limits(self, eta: Sequence[Array]) -> tuple[Array, Array]:
        """The limits in standard units."""
        return (self.left - eta[0]) / np.exp(eta[1]), (self.right - eta[0]) / np.exp(eta[1])

    def latent(self, eta: Sequence[Array]) -> Array:
        return eta[0]

    def censored(self, eta: Sequence[Array]) -> Array:
        from scipy.special import ndtr

        low, high = self._limits(eta)
        return ndtr(low) + ndtr(-high)

    def mean(self, eta: Sequence[Array]) -> Array:
        """The clipped latent mean, moved by the expected overshoot at each limit, which loses no digits in a tail."""
        from scipy.special import ndtr

        found = np.clip(eta[0], self.left, self.right)
        for limit, sign in ((self.left, 1), (self.right, -1)):
            if np.isfinite(limit):
                distance = np.abs(limit - eta[0]) / np.exp(eta[1])
                found = found + sign * np.exp(eta[1]) * (np.exp(_log_density(distance)) - distance * ndtr(-distance))
        return found

    def uncensored_mean(self, eta: Sequence[Array]) -> Array:
        """By symmetry, the interval is taken to lie in the lower tail, where Phi has all its digits."""
        from scipy.special import log_ndtr

        low, high = self._limits(eta)
        sign = np.where(low > -high, -1, 1)
        low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
        log_mass = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
        shift = np.exp(_log_density(low) - log_mass) - np.exp(_log_density(high) - log_mass)
        return eta[0] + sign * np.exp(eta[1]) * shift


@dataclass(frozen=True)
class TobitSettings:
    formula: str
    left: float | None
    right: float | None


def read_limit(limit: float | None, name: str) -> float | None:
    """An infinite limit on its own side is none."""
    if limit is None:
        return None
    if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or np.isnan(limit):
        raise InputTypeError(f"`{name}` must be one number for all the rows, or None for no limit, not {limit!r}.")
    return None if limit == (-np.inf if name == "left" else np.inf) else float(limit)


class TobitStudy(DistributionStudy[TobitSettings]):
    kind, title, settings_class = "tobit", "Tobit Model Averaging", TobitSettings
    estimator: TobitEstimator

    def __init__(self, source: Source, options: Options, settings: TobitSettings) -> None:
        formula, left, right = parse(settings.formula), read_limit(settings.left, "left"), settings.right
        if (right := read_limit(right, "right")) is None and left is None:
            raise InputError("With neither `left` nor `right`, nothing is censored. Use ols_average.")
        limits = -np.inf if left is None else left, np.inf if right is None else right
        if not limits[0] < limits[1]:
            raise InputError(f"`left` is {left}, which must be below `right`. For no lower limit pass left=None.")

        def read(sample: Sample) -> Response:
            return _with_sides(read_response(formula.response, sample), limits, sample)

        self.adopt(prepare(formula, source, options, reader=read), options, settings)
        self.estimator = TobitEstimator(self.prepared.rows, *limits)

    def check(self, scheme: Scheme) -> None:
        super().check(scheme)
        if not CensoredNormal(rows := self.estimator.rows).open_sides().any():
            warn(
                f"No row is censored: {self.response_name!r} runs from {rows.y.min():g} to {rows.y.max():g}, and never "
                "reaches a limit. Set `left` or `right` to the censoring point, or use ols_average.",
                DataWarning,
            )

    @property
    def quantities(self) -> dict[str, Quantity]:
        limits = self.estimator.left, self.estimator.right
        return {
            "mean": Quantity("", *limits),
            "latent": Quantity("latent mean"),
            "censored": Quantity("chance of being censored", 0, 1),
            "uncensored_mean": Quantity("mean if not censored", *limits),
        }

    def report_text(self) -> ReportText:
        text, rows = super().report_text(), self.estimator.rows
        sides, cases = CensoredNormal(rows).open_sides(), np.ones(len(rows)) if rows.cases is None else rows.cases
        setup = [
            (f"Censored at {limit:g}", f"{cases[sides == side].sum():,.0f}")
            for limit, side in ((self.estimator.left, -1), (self.estimator.right, 1))
            if np.isfinite(limit)
        ]
        note = "A coefficient acts on the latent response. For effects on the observed one, see get_margeff()."
        return replace(text, setup=[*setup, *text.setup], notes=[note, *text.notes])


def _with_sides(response: Response, limits: tuple[float, float], sample: Sample) -> Response:
    y, sides = response.values.copy(), np.zeros(len(response.values))
    for limit, side, name in zip(limits, (-1, 1), ("left", "right")):
        is_at = np.isclose(y, limit, rtol=_ROUNDING, atol=0)
        y[is_at], sides[is_at] = limit, side
        if (is_beyond := side * y > side * limit).any():
            row = np.argmax(is_beyond)
            raise InputError(
                f"The response {response.name!r} is {y[row]:.10g} in row {plain(sample.index[row])!r}, beyond "
                f"{name}={limit:.10g}. A censored row must hold the limit itself. Set `{name}` to the censoring point, "
                "or to None. If nothing is censored, use ols_average."
            )
    if len(np.unique(y[sides == 0])) < 2 and np.ptp(y):
        raise InputError(
            f"The response {response.name!r} has fewer than two values between its limits, so its scale is unknown. "
            "Use glm_average with family='binomial', or ordinal_average."
        )
    return replace(response, values=y, further=sides[:, None])
