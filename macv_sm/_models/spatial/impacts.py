"""The mean effects of a column on a unit's own response, on the others', and on all, with their errors.

With G = W (I - rho W)^-1 and k = rho b + t, where t is the coefficient of the column's lag, the direct impact is
b + k tr(G) / n and the total b + k 1'G 1 / n. In the error model k is 0.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from macv_sm._core.candidates import Candidate
from macv_sm._core.parallel import one_blas_thread
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import Estimates, wald_columns, without_own_test
from macv_sm._inference.variance import Anchor, Variance, moves_with, variance_of
from macv_sm._models.spatial.estimator import Spatial
from macv_sm._models.spatial.models import SLX, WITH_RHO
from macv_sm._models.spatial.reduced_form import require_stable
from macv_sm._models.spatial.study import SpatialStudy
from macv_sm._models.spatial.weights import row_sums
from macv_sm._support import Array
from macv_sm.exceptions import UnavailableError

KINDS = ("direct", "indirect", "total")
_FROM_MULTIPLIERS, _OWN = np.array([[1.0, 0], [-1, 1], [0, 1]]), np.array([1.0, 0, 1])[:, None]
_STRATA = 400


def _factors(estimator: Spatial, candidate: Candidate, rho: Array) -> Array:
    """What multiplies b and t in each kind of impact, then the slopes of those in rho: (2, 2, kinds, rho)."""
    multipliers, model = np.zeros((2, 2, len(rho))), estimator.model_of(candidate)
    if model in WITH_RHO:
        with one_blas_thread():
            multipliers = estimator.map_of(candidate).determinant.reaching(rho.min()).multipliers(rho)
    elif model == SLX:
        multipliers[0, 1] = row_sums(estimator.map_of(candidate).matrix).mean()
    value, slope = _FROM_MULTIPLIERS @ multipliers
    return np.array([[_OWN + rho * value, value], [value + rho * slope, slope]])


def _selectors(estimator: Spatial) -> tuple[list[str], Array]:
    """The columns that have impacts, and the contrasts that give their b and t: (2, columns, coefficients)."""
    parameters = estimator.parameters
    columns = [column for column, name in enumerate(parameters.columns) if name != "Intercept"]
    selectors = np.zeros((2, len(columns), parameters.width + len(parameters.extra_names)))
    selectors[0, range(len(columns)), columns] = 1
    selectors[1, range(len(parameters.lag_of)), list(parameters.lag_of.values())] = 1
    return [parameters.columns[column] for column in columns], selectors


def _rho_of(estimator: Spatial, candidate: Candidate, width: int) -> Array:
    """The contrast that gives rho, which is 0 if the model has none."""
    model = estimator.model_of(candidate)
    return np.eye(width)[estimator.parameters.place(model)] if model in WITH_RHO else np.zeros(width)


def _values(record: FittedAverage[SpatialStudy], selectors: Array) -> Array:
    """(columns, kinds)."""
    estimator, average = record.study.estimator, record.average
    for position in record.heaviest:
        require_stable(record, position)
    total = np.zeros((selectors.shape[1], len(KINDS)))
    for like in {candidate.levels: candidate for candidate in average.candidates}.values():
        own = np.array([candidate.levels == like.levels for candidate in average.candidates])
        coef = average.coef[own]
        factors = _factors(estimator, like, coef @ _rho_of(estimator, like, coef.shape[1]))[0]
        total += np.einsum("skb,scb,b->ck", factors, selectors @ coef.T, average.weights[own])
    return total


def impact_table(record: FittedAverage[SpatialStudy]) -> pd.DataFrame:
    names, selectors = _selectors(record.study.estimator)
    return pd.DataFrame(_values(record, selectors), pd.Index(names), list(KINDS))


@dataclass(frozen=True)
class ImpactEstimates:
    """``values`` and ``errors`` are (columns, kinds)."""

    estimator: Spatial
    variance: Variance
    values: Array
    errors: Array

    def table(self, alpha: float) -> Estimates:
        """Impacts are skewed in rho. So the bound further from 0 reaches at least as far as the anchors' own do."""
        names, selectors = _selectors(self.estimator)
        columns = wald_columns(self.values.ravel(), self.errors.ravel(), self.variance, alpha)
        if self.variance.kind == "encompassing" and names:
            anchors, critical = self.variance.anchors, self.variance.critical(alpha)
            for side, bounds in ((-1, columns[:, 4]), (1, columns[:, 5])):
                own = [_quantile(self.estimator, anchor, selectors, side, alpha, critical) for anchor in anchors]
                reach = np.tensordot([anchor.weight for anchor in anchors], own, 1).ravel()
                np.copyto(bounds, reach, where=(side * columns[:, 0] >= 0) & (side * reach > side * bounds))
        return Estimates(pd.MultiIndex.from_product([names, KINDS], names=["variable", "kind"]), "impact", columns)


def impact_estimates(record: FittedAverage[SpatialStudy]) -> ImpactEstimates:
    """sum_v W_v [V_v + (g - g_v)^2], with each anchor's V_v by the delta method."""
    estimator, selectors = record.study.estimator, _selectors(record.study.estimator)[1]
    values, variance = _values(record, selectors), variance_of(record)
    total = np.zeros(values.shape)
    for candidate, coef, weight, covariance in variance.anchors:
        of_rho = _rho_of(estimator, candidate, len(coef))
        if of_rho.any() and not estimator.map_of(candidate).determinant.contains(of_rho @ coef):
            raise UnavailableError(
                f"The encompassing model has rho = {of_rho @ coef:.3f}, so it has no impacts. Use method='ml'."
            )
        contrasts, slopes = np.einsum(
            "osk,scp->ockp", _factors(estimator, candidate, of_rho @ coef[:, None])[..., 0], selectors
        )
        gradients = contrasts + (slopes @ coef)[..., None] * of_rho
        total += weight * (((gradients @ covariance) * gradients).sum(axis=2) + (values - contrasts @ coef) ** 2)
    for own in selectors:
        total[own[:, [*without_own_test(record, variance), *variance.absent]].any(axis=1)] = np.nan
        total[moves_with(own, variance.unknown)] = np.nan
    return ImpactEstimates(estimator, variance, values, np.sqrt(np.abs(total)))


def _quantile(estimator: Spatial, anchor: Anchor, selectors: Array, side: int, alpha: float, critical: float) -> Array:
    """The bound on that ``side`` which simulation from the anchor's normal law would give, without its noise.

    Given rho an impact is normal, so its law is a mixture over strata of rho within the stable range.
    """
    from scipy.special import ndtr, ndtri

    candidate, coef, _, covariance = anchor
    covariance, of_rho = covariance * (critical / ndtri(1 - alpha / 2)) ** 2, _rho_of(estimator, candidate, len(coef))
    if not (spread := np.sqrt(of_rho @ covariance @ of_rho)) > 0:
        return np.full((selectors.shape[1], len(KINDS)), np.nan)
    rho = of_rho @ coef
    ends = estimator.map_of(candidate).determinant.reaching(rho - 4 * spread).span
    low, high = ndtr((np.array(ends) - rho) / spread)
    shifts = ndtri(low + (high - low) * (np.arange(_STRATA) + 0.5) / _STRATA)
    along = covariance @ of_rho / spread
    factors = _factors(estimator, candidate, rho + spread * shifts)[0]
    means = np.einsum("skr,scr->ckr", factors, selectors @ (coef[:, None] + along[:, None] * shifts)) * side
    rest = np.einsum("scp,tcp->stc", selectors @ (covariance - np.outer(along, along)), selectors)
    errors = np.sqrt(np.abs(np.einsum("skr,tkr,stc->ckr", factors, factors, rest))) + 1e-300
    bounds = means + ndtri(1 - alpha / 2) * errors
    lower, upper = bounds.min(axis=2), bounds.max(axis=2)
    for _ in range(60):
        middle = (lower + upper) / 2
        is_short = ndtr((middle[..., None] - means) / errors).mean(axis=2) < 1 - alpha / 2
        lower, upper = np.where(is_short, middle, lower), np.where(is_short, upper, middle)
    return upper * side
