"""Fit a GEE candidate with statsmodels' own ``fit``."""

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults

from macv_sm._core.fits import NOT_POSITIVE_DEFINITE, FitFailed
from macv_sm._engine.correlations import Held
from macv_sm._engine.equations import Equations
from macv_sm._glm.families import Family
from macv_sm._glm.structures import Structure
from macv_sm._glm.through_statsmodels import converged_fit, rows_without, score_noise
from macv_sm._support import Array, quiet


@dataclass(frozen=True)
class GeeFitter:
    family: Family
    structure: Structure
    wave_positions: Array | None

    def fit(self, equations: Equations, without: int | None, start: Array | None) -> tuple[Array, GEEResults]:
        rows, axes = equations.rows, equations.bases.axes[0] * np.sqrt(len(equations.rows))
        chosen, groups = rows_without(rows, without)

        def fit() -> GEEResults:
            model = GEE(
                rows.y[chosen],
                equations.bases.q[chosen] @ axes,
                groups,
                time=self.structure.time(rows, self.wave_positions)[chosen],
                family=self.family.build(),
                cov_struct=self.structure.build(),
                offset=None if rows.offset is None else rows.offset[chosen],
            )
            initial = None if start is None else start @ axes / len(rows)
            # Structures found by a line search are only as precise as that search.
            precision = 1e-9 if self.structure.batched else 1e-8
            return model.fit(maxiter=200, ctol=precision * score_noise(equations), start_params=initial)

        results = converged_fit(fit)
        if self.structure.kind in ("exchangeable", "ar1"):
            lowest = self.structure.correlation(rows).lowest(int(rows.sizes.max()))
            if not lowest < results.cov_struct.dep_params < 1:
                raise FitFailed(NOT_POSITIVE_DEFINITE)
        elif not self.structure.batched:
            _inverse_correlations(results.model)
        return axes @ results.params, results

    def at_solution(self, equations: Equations, results: GEEResults) -> tuple[Equations, float]:
        rows = equations.rows
        if self.structure.batched:
            correlation = self.structure.correlation(rows)
            if correlation.estimated and rows.sizes.max() > 1:
                return replace(equations, correlation=correlation), float(results.cov_struct.dep_params)
            return equations if correlation.estimated else replace(equations, correlation=correlation), 0.0
        source, copy = rows.with_copies()
        first_copy = copy[np.unique(rows.unit[source], return_index=True)[1]]
        return replace(equations, correlation=Held(_inverse_correlations(results.model), first_copy)), 0.0

    def held_at(self, equations: Equations, coef: Array) -> Equations:
        with quiet():
            _, results = self.fit(equations, None, equations.bases.coordinates(coef[None])[0])
            return self.at_solution(equations, results)[0]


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
