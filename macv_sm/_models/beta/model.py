"""Ferrari and Cribari-Neto's (2004) model: y is Beta(mu phi, (1 - mu) phi), linear in logit mu and log phi."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._engine.likelihood.by_rows import Derivatives
from macv_sm._families.likelihood.distribution import Quantity
from macv_sm._families.likelihood.two_parts import TwoPartEstimator, TwoPartLikelihood, TwoPartStudy
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source
from macv_sm._study.report_text import ReportText
from macv_sm._support import Array, counted, horner
from macv_sm.exceptions import InputError

# The Bernoulli numbers B_2k, of Stirling's series. After so many steps of the recurrence they leave an error of 1e-11.
_BERNOULLI, _STEPS = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730]), 5
# A log precision above this belongs to rows that are fitted exactly, whose likelihood has no bound.
_UNBOUNDED = 25.0


def scaled_polygammas(x: Array, order: int) -> list[Array]:
    """Return x^k times the k-th derivative of log Gamma, for k from 1 to ``order``. SciPy's are ten times slower.

    The recurrence of Gamma moves x up to where Stirling's series holds.
    """
    sums, far = [np.zeros(x.shape) for _ in range(order)], x + _STEPS
    for step in range(_STEPS):
        power = share = x / (x + step)
        for total in sums:
            total += power
            power = power * share
    u, even, found = 1 / far, 2.0 * np.arange(1, len(_BERNOULLI) + 1), []
    square, share, series, factorial = u * u, x * u, _BERNOULLI / even, 1.0
    for k, total in enumerate(sums, 1):
        leading = -far * np.log(far) if k == 1 else factorial / (k - 1) * far
        value = share**k * (leading + factorial / 2 + u * horner(square, series)) + factorial * total
        found.append(value if k % 2 == 0 else -value)
        series, factorial = series * (even + k - 1), factorial * k
    return found


@dataclass(frozen=True)
class Beta(TwoPartLikelihood):
    units, looseness = (1.0, 1.0), 3.0  # the second is empirical: ``benchmarks/distributions.py`` checks it

    @cached_property
    def _logs(self) -> tuple[Array, Array]:
        return np.log(self.rows.y), np.log1p(-self.rows.y)

    def guess(self) -> Sequence[Array | float]:
        """The precision is by the moments. Shares are pulled from the ends, where their log odds are outliers."""
        y = self.rows.y
        mean = y.mean()
        pulled = (9 * y + mean) / 10
        return np.log(pulled / (1 - pulled)), np.log(mean * (1 - mean) / (y.var() or 1.0))

    def derivatives(self, eta: Sequence[Array], order: int) -> Derivatives:
        """With a = mu phi and b = (1 - mu) phi, the likelihood is a sum of functions of log a, log b and log phi."""
        from scipy.special import expit, gammaln

        mean, rest, phi = expit(eta[0]), expit(-eta[0]), np.exp(eta[1])
        a, b, (log_y, log_rest) = mean * phi, rest * phi, self._logs
        found: Derivatives = {(): gammaln(phi) - gammaln(a) - gammaln(b) + (a - 1) * log_y + (b - 1) * log_rest}
        if not order:
            return found
        (a1, a2), (b1, b2), (phi1, phi2) = (scaled_polygammas(values, 2) for values in (a, b, phi))
        a1, b1 = a * log_y - a1, b * log_rest - b1  # the slopes in log a and log b, and then the curvatures
        a2, b2 = a1 - a2, b1 - b2
        found[0,], found[1,] = rest * a1 - mean * b1, np.where(eta[1] < _UNBOUNDED, a1 + b1 + phi1, np.nan)
        found[0, 0] = rest * rest * a2 + mean * mean * b2 - mean * rest * (a1 + b1)
        return found | {(0, 1): rest * a2 - mean * b2, (1, 1): a2 + b2 + phi1 + phi2}


@dataclass(frozen=True)
class BetaEstimator(TwoPartEstimator):
    def row_likelihood(self, candidate: Candidate) -> Beta:
        return Beta(self.rows)

    def working_responses(self) -> tuple[Array, Array]:
        y = self.rows.y
        return y, np.abs(y - y.mean())

    def mean(self, eta: Sequence[Array]) -> Array:
        from scipy.special import expit

        return expit(eta[0])

    def precision(self, eta: Sequence[Array]) -> Array:
        return np.exp(eta[1])


@dataclass(frozen=True)
class BetaSettings:
    formula: str
    precision: str


class BetaStudy(TwoPartStudy[BetaSettings]):
    kind, title, settings_class, part = "beta", "Beta Model Averaging", BetaSettings, "precision"

    def __init__(self, source: Source, options: Options, settings: BetaSettings) -> None:
        self.adopt_parts(settings.formula, settings.precision, source, options, settings)
        y, name = self.prepared.rows.y, self.response_name
        if y.min() < 0 or y.max() > 1:
            raise InputError(
                f"The response {name!r} must be a share between 0 and 1, but runs from {y.min():g} to {y.max():g}. "
                "Divide a percentage by 100."
            )
        if at_ends := int(np.isin(y, (0, 1)).sum()):
            raise InputError(
                f"The response {name!r} is exactly 0 or 1 in {counted(at_ends, 'row')}, where a beta has no density. "
                "Use glm_average with family='binomial' for a fractional logit, or tobit_average with right=1."
            )
        self.estimator = BetaEstimator(self.prepared.rows, self.second)

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {"mean": Quantity("", 0, 1), "precision": Quantity("precision", 0)}

    def report_text(self) -> ReportText:
        text = super().report_text()
        note = "A coefficient acts on the log odds of the mean or, as precision:term, on the log precision."
        return replace(
            text, notes=[note, *text.notes], ratio_name="odds ratio", ratio_params=self.param_names[: self.second]
        )
