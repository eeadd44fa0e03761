"""Fit a GEE candidate with statsmodels' own ``fit``, and give its working correlations weights.

statsmodels' own estimates ignore the weights, or give subject i the weight of row i. And it multiplies the residuals
by a weight that varies within a subject, where ours enters the variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct
from statsmodels.genmod.cov_struct import Autoregressive, Unstructured
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults

from macv_sm._core.fits import NOT_POSITIVE_DEFINITE, FitFailed
from macv_sm._engine.estimating.correlations import HeldCorrelation
from macv_sm._engine.estimating.equations import Equations
from macv_sm._engine.estimating.problems import THIN_TIMES
from macv_sm._families.families import Family
from macv_sm._families.structures import Structure
from macv_sm._families.through_statsmodels import converged_fit, rows_without, score_noise
from macv_sm._models.gee.suitability import rarest_pair
from macv_sm._process import quiet
from macv_sm._support import Array

_NO_BRACKET = "statsmodels' search for Autoregressive(grid=False) finds no correlation below 1 (use cov_struct='ar1')"


@dataclass(frozen=True)
class GeeFitter:
    family: Family
    structure: Structure
    wave_positions: Array | None

    def fit(self, equations: Equations, without: int | None, start: Array | None) -> tuple[Array, GEEResults]:
        if self.structure.unusable:
            raise FitFailed(self.structure.unusable)
        rows, axes = equations.rows, equations.bases.axes[0] * np.sqrt(len(equations.rows))
        chosen, groups = rows_without(rows, without)
        time, kind = self.structure.time(rows, self.wave_positions)[chosen], type(self.structure.template)
        # statsmodels divides each covariance by its count less the coefficients, even if that changes its sign.
        if kind is Unstructured and rarest_pair(groups, time)[2] <= equations.bases.widths[0]:
            raise FitFailed(THIN_TIMES)

        def fit() -> GEEResults:
            model = GEE(
                rows.y[chosen],
                equations.bases.q[chosen] @ axes,
                groups,
                time=time,
                family=self.family.build(),
                offset=None if rows.offset is None else rows.offset[chosen],
                **with_weights(self.structure.build(), None if rows.weights is None else rows.weights[chosen], groups),
            )
            initial = None if start is None else start @ axes / len(rows)
            # Structures found by a line search are only as precise as that search.
            precision = 1e-9 if self.structure.batched else 1e-8
            return model.fit(maxiter=200, ctol=precision * score_noise(equations), start_params=initial)

        try:
            results = converged_fit(fit)
        except FitFailed as failure:
            if kind is Autoregressive and "bracket" in str(failure):
                raise FitFailed(_NO_BRACKET) from None
            raise
        if self.structure.kind in ("exchangeable", "ar1"):
            lowest = self.structure.correlation(rows).lowest(int(rows.sizes.max()))
            if not lowest < results.cov_struct.dep_params < 1:
                raise FitFailed(NOT_POSITIVE_DEFINITE)
        elif self.structure.is_patterned or not self.structure.batched:
            _inverse_correlations(results.model)
        return axes @ results.params, results

    def at_solution(self, equations: Equations, results: GEEResults) -> Equations:
        rows = equations.rows
        if self.structure.batched:
            return equations.under(self.structure.correlation(rows))
        source, copy = rows.with_copies()
        first_copy = copy[np.unique(rows.unit[source], return_index=True)[1]]
        return equations.under(HeldCorrelation(_inverse_correlations(results.model), first_copy))

    def held_at(self, equations: Equations, coef: Array) -> Equations:
        with quiet():
            _, results = self.fit(equations, None, equations.bases.coordinates(coef[None])[0])
            return self.at_solution(equations, results)


def _inverse_correlations(model: GEE) -> list[Array]:
    inverses = []
    for group, (mean, _) in enumerate(model.cached_means):
        spread = np.sqrt(model.family.variance(mean))
        try:
            matrix, is_correlation = model.cov_struct.covariance_matrix(mean, group)
        except NotImplementedError:  # a structure may define only its solve
            solved = model.cov_struct.covariance_matrix_solve(mean, group, spread, [np.diag(spread)])[0]
            matrix, is_correlation = np.linalg.inv(spread[:, None] * solved), True
        correlation = matrix if is_correlation else matrix / np.outer(spread, spread)
        if not (np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > 1e-10):
            raise FitFailed(NOT_POSITIVE_DEFINITE)
        inverses.append(np.linalg.inv(correlation))
    return inverses


class WeightedStructure(cov_struct.CovStruct):
    """The model's ``weights`` are each subject's mean weight, and ``relative`` the rows' own divided by that."""

    def __init__(self, structure: cov_struct.CovStruct, relative: Array) -> None:
        self.structure, self.relative = structure, relative

    @property
    def dep_params(self) -> Array | float | None:
        return self.structure.dep_params

    @dep_params.setter
    def dep_params(self, values: Array | float | None) -> None:
        self.structure.dep_params = values

    @property
    def cov_adjust(self) -> list[int]:
        return self.structure.cov_adjust

    def initialize(self, model: "GEE") -> None:
        self.model, self._roots = model, model.cluster_list(np.sqrt(self.relative))
        self.structure.initialize(model)

    def update(self, params: Array) -> None:
        if (estimate := weighted_estimate(self.structure)) is None:
            self.structure.update(params)
            return
        model = self.model
        residuals = [
            root * (y - mean) / np.sqrt(model.family.variance(mean))
            for root, y, (mean, _) in zip(self._roots, model.endog_li, model.cached_means)
        ]
        self.dep_params = estimate(
            self.structure, residuals, np.array([of_subject[0] for of_subject in model.weights_li])
        )

    def covariance_matrix(self, endog_expval: Array, index: int) -> tuple[Array, bool]:
        return self.structure.covariance_matrix(endog_expval, index)

    def covariance_matrix_solve(self, expval: Array, index: int, stdev: Array, rhs: list[Array]) -> list[Array]:
        root = self._roots[index]
        solved = self.structure.covariance_matrix_solve(expval, index, stdev, [(part.T * root).T for part in rhs])
        return [(part.T * root).T for part in solved]

    def summary(self) -> str | pd.DataFrame:
        return self.structure.summary()


def with_weights(structure: cov_struct.CovStruct, weights: Array | None, groups: Array) -> dict[str, Any]:
    """The ``GEE`` keywords for the structure and the weights. ``groups`` are whole numbers."""
    if weights is None:
        return {"cov_struct": structure}
    of_subject = np.bincount(groups, weights)[groups] / np.bincount(groups)[groups]
    return {"cov_struct": WeightedStructure(structure, weights / of_subject), "weights": of_subject}


def _exchangeable(structure: cov_struct.Exchangeable, residuals: list[Array], weights: Array) -> float:
    sizes, spent = np.array([len(r) for r in residuals]), structure.model.ddof_scale
    pairs, squares = sizes * (sizes - 1) / 2, np.array([r @ r for r in residuals])
    if not pairs.any():
        return 0.0
    products = (np.array([r.sum() for r in residuals]) ** 2 - squares) / 2
    scale = weights @ squares / (weights @ sizes * (1 - spent / sizes.sum()))
    return weights @ products / (scale * weights @ pairs * (1 - spent / pairs.sum()))


def _autoregressive(structure: cov_struct.Autoregressive, residuals: list[Array], weights: Array) -> float:
    moments = [(r[1:] @ r[:-1] / (len(r) - 1), r @ r / len(r)) if len(r) > 1 else (0.0, 0.0) for r in residuals]
    lagged, squares = weights @ np.array(moments)
    return lagged / squares if squares else 0.0


def _stationary(structure: cov_struct.Stationary, residuals: list[Array], weights: Array) -> Array:
    count = structure.max_lag + 1
    totals, seen, squares, rows = np.zeros(count), np.zeros(count), 0.0, 0.0
    for subject, (r, weight) in enumerate(zip(residuals, weights)):
        times = np.arange(len(r)) if structure.grid else structure.time[subject]
        first, second = np.tril_indices(len(r), 0 if structure.grid else -1)
        lags = np.abs(times[first] - times[second]).clip(max=count)
        pairs = np.bincount(lags, minlength=count)[:count]
        totals += weight * np.bincount(lags, r[first] * r[second], count)[:count] / np.maximum(pairs, 1)
        seen, squares, rows = seen + weight * (pairs > 0), squares + weight * r @ r, rows + weight * len(r)
    return totals / totals[0] if structure.grid else totals / np.where(seen > 0, seen, 1.0) * rows / squares


def _unstructured(structure: cov_struct.Unstructured, residuals: list[Array], weights: Array) -> Array:
    products, weighted, plain = np.zeros((3, *structure.dep_params.shape))
    for r, weight, times in zip(residuals, weights, structure.model.time_li):
        cells = np.ix_(times[:, 0], times[:, 0])
        products[cells] += weight * np.outer(r, r)
        weighted[cells] += weight
        plain[cells] += 1
    covariance = np.divide(
        products * plain, weighted * (plain - structure.model.ddof_scale), out=np.zeros_like(plain), where=plain > 0
    )
    spread = np.sqrt(np.diag(covariance))
    return covariance / np.outer(spread, spread)


def weighted_estimate(structure: cov_struct.CovStruct) -> Callable[[Any, list[Array], Array], Array | float] | None:
    """statsmodels' moment estimate with a weight on each subject, or None for a structure that must do its own."""
    if type(structure) is cov_struct.Autoregressive:
        return _autoregressive if structure.grid else None
    estimates: dict[type, Callable[[Any, list[Array], Array], Array | float]] = {
        cov_struct.Exchangeable: _exchangeable,
        cov_struct.Stationary: _stationary,
        cov_struct.Unstructured: _unstructured,
    }
    return estimates.get(type(structure))
