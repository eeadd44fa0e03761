"""The reduced form E(y) = (I - rho W)^-1 D b, and a column's mean impacts on it (LeSage and Pace, 2009), with errors.

Put G = W (I - rho W)^-1 and k = rho b + t, where t is the coefficient of the column's lag. In the error model k is 0.
The direct impact, on a unit's own response, is b + k tr(G) / n. The total impact, on all units, is b + k 1'G 1 / n, and
the indirect impact is their difference.
"""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import NONE, Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.scales import Scale
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import untested
from macv_sm._inference.variance import Anchor, Variance, moves_with, variance_of
from macv_sm._inference.wald import ARRAYS, FULL, LOWER, UPPER, Estimates, Inference, critical_value
from macv_sm._models.spatial.estimator import Spatial
from macv_sm._models.spatial.models import ERROR, SLX, WITH_RHO
from macv_sm._models.spatial.study import SpatialStudy
from macv_sm._models.spatial.weights.forms import row_sums
from macv_sm._process import one_blas_thread
from macv_sm._results.column import Average, TableColumn
from macv_sm._support import Array, listing
from macv_sm.exceptions import InputError, UnavailableError

KINDS = ("direct", "indirect", "total")
_FROM_MULTIPLIERS, _OF_COLUMN = np.array([[1.0, 0], [-1, 1], [0, 1]]), np.array([1.0, 0, 1])[:, None]
# Empirical: the number of equally likely values of rho over which an impact's law is mixed.
_STRATA = 400
if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def require_stable(record: FittedAverage[SpatialStudy], position: int) -> None:
    estimator, candidate = record.study.estimator, record.candidates[position]
    if (model := estimator.model_of(candidate)) in WITH_RHO:
        rho = float(estimator.parameters.autoregression(model, record.fits.coef[position]))
        if not estimator.map_of(candidate).determinant.contains(rho):
            raise UnavailableError(
                f"{record.labels[position]!r} has rho = {rho:.3f}, so it has no reduced form. Use method='ml'."
            )


def reduced_form(record: FittedAverage[SpatialStudy], target: Estimator, chosen: Array) -> Array:
    """Return the ``chosen`` candidates' predictions for ``target``, without the neighbours' responses."""
    assert isinstance(target, Spatial)
    if np.isnan(target.x).any():
        raise InputError("The reduced form needs every unit's covariates, but some are missing.")
    parameters = target.parameters
    values = record.fits.coef[chosen, : parameters.width] @ target.rows.x.T
    for row, position in enumerate(chosen):
        candidate, coef = record.candidates[position], record.fits.coef[[position]]
        if (model := target.model_of(candidate)) in (NONE, ERROR):
            continue
        on = target.map_of(candidate)
        links = on.matrix if target.links is None else target.links[target.names[candidate.levels[0]]]
        places = target.rows.places  # new units are in the order of their links
        values[row] += parameters.spillover(model, coef, links, target.x)[0, places]
        if model in WITH_RHO:
            require_stable(record, position)
            mean = target.x @ coef[0, : parameters.width] + parameters.spillover(model, coef, on.matrix, target.x)[0]
            rho = parameters.autoregression(model, coef).item()
            values[row] += rho * (links @ on.determinant.system.factor(rho)[1](mean))[places]
    return values


def _factors(estimator: Spatial, candidate: Candidate, rho: Array) -> Array:
    """Return what multiplies b and t in each kind of impact, then the slopes of those in rho: (2, 2, kinds, rho)."""
    multipliers, model = np.zeros((2, 2, len(rho))), estimator.model_of(candidate)
    if model in WITH_RHO:
        with one_blas_thread():
            multipliers = estimator.map_of(candidate).determinant.covering(rho.min()).multipliers(rho)
    elif model == SLX:
        multipliers[0, 1] = row_sums(estimator.map_of(candidate).matrix).mean()
    value, slope = _FROM_MULTIPLIERS @ multipliers
    return np.array([[_OF_COLUMN + rho * value, value], [value + rho * slope, slope]])


def _selectors(estimator: Spatial) -> tuple[list[str], Array]:
    """Return the columns that have impacts, and the contrasts that give their b and t: (2, columns, coefficients)."""
    parameters = estimator.parameters
    columns = [column for column, name in enumerate(parameters.columns) if name != "Intercept"]
    selectors = np.zeros((2, len(columns), parameters.width + len(parameters.extra_names)))
    selectors[0, range(len(columns)), columns] = 1
    selectors[1, range(len(parameters.lag_of)), list(parameters.lag_of.values())] = 1
    return [parameters.columns[column] for column in columns], selectors


def _rho_of(estimator: Spatial, candidate: Candidate, width: int) -> Array:
    """Return the contrast that gives rho, which is 0 if the model has none."""
    model = estimator.model_of(candidate)
    return np.eye(width)[estimator.parameters.place(model)] if model in WITH_RHO else np.zeros(width)


def _values(record: FittedAverage[SpatialStudy], selectors: Array) -> Array:
    """Return the averaged impacts, (columns, kinds)."""
    estimator, average = record.study.estimator, record.average
    for position in record.heaviest:
        require_stable(record, position)
    total = np.zeros((selectors.shape[1], len(KINDS)))
    for like in {candidate.levels: candidate for candidate in average.candidates}.values():
        is_alike = np.array([candidate.levels == like.levels for candidate in average.candidates])
        coef = average.coef[is_alike]
        factors = _factors(estimator, like, coef @ _rho_of(estimator, like, coef.shape[1]))[0]
        total += np.einsum("skb,scb,b->ck", factors, selectors @ coef.T, average.weights[is_alike])
    return total


def impact_table(record: FittedAverage[SpatialStudy]) -> pd.DataFrame:
    names, selectors = _selectors(record.study.estimator)
    return pd.DataFrame(_values(record, selectors), pd.Index(names), list(KINDS))


def _inference(record: FittedAverage[SpatialStudy]) -> tuple[Variance, Inference]:
    """The inference has the kinds of impact of each column in turn. Each anchor's variance is by the delta method."""
    estimator, selectors = record.study.estimator, _selectors(record.study.estimator)[1]
    values, variance = _values(record, selectors), variance_of(record)
    estimates, variances = np.full((2, len(variance.anchors), *values.shape), np.nan)
    for k, (candidate, coef, _, covariance, _) in enumerate([] if variance.withheld else variance.anchors):
        of_rho = _rho_of(estimator, candidate, len(coef))
        if of_rho.any() and not estimator.map_of(candidate).determinant.contains(of_rho @ coef):
            raise UnavailableError(
                f"The encompassing model has rho = {of_rho @ coef:.3f}, so it has no impacts. Use method='ml'."
            )
        contrasts, slopes = np.einsum(
            "osk,scp->ockp", _factors(estimator, candidate, of_rho @ coef[:, None])[..., 0], selectors
        )
        gradients = contrasts + (slopes @ coef)[..., None] * of_rho
        estimates[k], variances[k] = contrasts @ coef, ((gradients @ covariance) * gradients).sum(axis=2)
        # A total impact can be identified where its parts are not, so each kind is judged by its own contrast.
        unknown = np.vstack([variance.unknown, estimator.open_directions(candidate)])
        variances[k][moves_with(contrasts.reshape(-1, len(coef)), unknown).reshape(values.shape)] = np.nan
    variances[:, selectors[:, :, untested(record, variance)].any(axis=(0, 2))] = np.nan
    found = variance.mixture(values, estimates, variances).reshape(ARRAYS, -1)
    return variance, variance.inference(found, Scale())


def _quantile(estimator: Spatial, anchor: Anchor, selectors: Array, side: int, alpha: float, critical: float) -> Array:
    """Return the bound on that ``side`` which simulation from the anchor's normal law would give, without its noise.

    Given rho an impact is normal, so its law is a mixture over strata of rho within the stable range.
    """
    from scipy.special import ndtr, ndtri

    candidate, coef, _, covariance, _ = anchor
    covariance, of_rho = covariance * (critical / ndtri(1 - alpha / 2)) ** 2, _rho_of(estimator, candidate, len(coef))
    if not (spread := np.sqrt(of_rho @ covariance @ of_rho)) > 0:
        return np.full((selectors.shape[1], len(KINDS)), np.nan)
    rho = of_rho @ coef
    ends = estimator.map_of(candidate).determinant.covering(rho - 4 * spread).span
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


class Impacts:
    """What ``get_impacts`` returns. Its tables have a row for each ``variable`` and ``kind`` of impact."""

    def __init__(self, record: FittedAverage[SpatialStudy], average: Average) -> None:
        self._record, self._average = record, average
        self._variance, self._inference = _inference(record)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``impact``, ``std_err``, ``z``, ``p_value``, ``lower``, ``upper`` and the encompassing model's, ``full``."""
        return self._table(alpha).to_frame()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals, in columns 0 and 1."""
        return self._table(alpha).intervals()

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The impacts as a statsmodels ``Summary``."""
        from macv_sm._reports.error_notes import cautions, kind_note
        from macv_sm._reports.report import Report, estimates_tables

        record, variance, table = self._record, self._variance, self._labelled(alpha)
        notes = [kind_note(record, variance), *cautions(record, variance), *record.study.rival_notes()]
        if variance.kind == "encompassing":
            notes.append("Impacts are skewed in rho, so an interval may reach further on the side away from 0.")
        if shared := _in_several_columns(record.study):
            notes.append(f"Impacts are by column, so none is the whole effect of {listing(shared)}.")
        if (np.isnan(table.columns[:, 1]) & (table.columns[:, 0] != 0)).any():
            notes.append(
                "An impact has no standard error where the data do not identify it, as when a column or its lag "
                "repeats others, or where its coefficients have none: see the average's summary."
            )
        cells = estimates_tables(table, alpha, "Variable", None, record.widest is not None)
        return Report(f"Impacts on {record.study.response_name}", cells, notes)

    def as_column(self) -> TableColumn:
        """Return the impacts as a column for ``summary_col``, maketables or stargazer."""
        return TableColumn(self._labelled, "impacts", self._average)

    def _table(self, alpha: float) -> Estimates:
        """Impacts are skewed in rho. So the bound further from 0 reaches at least as far as a simulation's would."""
        estimator, anchors = self._record.study.estimator, self._variance.anchors
        names, selectors = _selectors(estimator)
        labels = pd.MultiIndex.from_product([names, KINDS], names=["variable", "kind"])
        table = self._inference.table(labels, "impact", alpha)
        if table.has_full and names and not self._variance.withheld:
            critical = float(critical_value(self._variance.df, alpha))
            for side, bounds in ((-1, table.columns[:, LOWER]), (1, table.columns[:, UPPER])):
                simulated = [_quantile(estimator, anchor, selectors, side, alpha, critical) for anchor in anchors]
                further = np.tensordot([anchor.weight for anchor in anchors], simulated, 1).ravel()
                np.copyto(
                    bounds, further, where=(side * table.columns[:, FULL] >= 0) & (side * further > side * bounds)
                )
        return table

    def _labelled(self, alpha: float) -> Estimates:
        table = self._table(alpha)
        return table._replace(labels=[" | ".join(pair) for pair in table.labels])


def _in_several_columns(study: SpatialStudy) -> list[str]:
    """Return the variables of splines, powers and interactions. The columns of a lone factor count once."""
    design, counts = study.prepared.design, Counter[str]()
    for block, places in study.prepared.space.places.items():
        width = 1 if all(code in design.categorical for code, _ in block) else len(places)
        counts.update({name: width for code, _ in block for name in design.factor(code).term.columns})
    return [name for name in design.columns if counts[name] > 1]
