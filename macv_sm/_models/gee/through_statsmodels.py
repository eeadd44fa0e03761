"""Fit each candidate, and each exact leave-out, with statsmodels' own ``fit``.

statsmodels gets the candidate's orthonormal design, and a tolerance in the units of its score.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM

from macv_sm._core.estimator import (
    DIVERGED,
    NOT_POSITIVE_DEFINITE,
    SEPARATED,
    Candidate,
    FitFailed,
    Fits,
    LeaveOut,
)
from macv_sm._core.rows import Rows
from macv_sm._models.gee.structures import Structure
from macv_sm._models.index.correlations import Held
from macv_sm._models.index.equations import Equations
from macv_sm._models.index.leave_out import approximate
from macv_sm._models.index.scoring import REASONS, Roots, find_roots, fit_all
from macv_sm._support import Array, quiet

if TYPE_CHECKING:
    from macv_sm._models.gee.estimator import FamilyEstimator, GeeEstimator
    from macv_sm._models.gee.glm import GlmEstimator


class Fitter(Protocol):
    @property
    def estimator(self) -> "FamilyEstimator": ...

    def fit(self, equations: Equations, without: int | None, start: Array | None) -> tuple[Array, Any]:
        """The coordinates, and statsmodels' results."""

    def at_solution(self, equations: Equations, results: Any) -> tuple[Equations, float]:
        """The equations that SEAL expands, and alpha."""


def fit_one_by_one(fitter: Fitter, candidates: Sequence[Candidate], method: LeaveOut | None) -> Fits:
    fits = fitter.estimator.blank_fits(len(candidates), method)
    for at, candidate in enumerate(candidates):
        try:
            with quiet():
                _fit_candidate(fitter, candidate, method, fits, at)
        except FitFailed as failure:
            fits.failures[at] = str(failure)
    return fits


def _fit_candidate(fitter: Fitter, candidate: Candidate, method: LeaveOut | None, fits: Fits, at: int) -> None:
    independent = fitter.estimator.equations([candidate])
    rows, bases = independent.rows, independent.bases
    if bases.failures[0]:
        raise FitFailed(bases.failures[0])
    # statsmodels reports a separated fit as converged, so look for separation first.
    screen = fit_all(independent)
    if REASONS[screen.failure[0]] == SEPARATED:
        raise FitFailed(SEPARATED)
    try:
        coordinates, results = fitter.fit(independent, None, None)
    except FitFailed:
        coordinates, results = fitter.fit(independent, None, screen.coordinates[0])
    fits.coef[at] = bases.coef(coordinates[None], rows.x.shape[1])[0]
    equations, alpha = fitter.at_solution(independent, results)
    if equations.correlation.estimated:
        fits.record("alpha", at, alpha)
    if method is None or fits.leave_out is None:
        return

    gaps = bases.unpredictable(rows)
    roots = Roots(coordinates[None], np.array([alpha]), np.zeros(1, dtype=int))
    predictions, pairs, _ = approximate(equations, roots, method, gaps)
    for unit in pairs[:, 1].tolist():
        try:
            alone = find_roots(
                independent, np.zeros(1, int), np.array([unit]), screen.coordinates, screen.coordinates, 1e-4
            )
            if REASONS[alone.failure[0]] == SEPARATED:
                raise FitFailed(SEPARATED)
            try:
                refit, _ = fitter.fit(independent, unit, coordinates)
            except FitFailed:
                refit, _ = fitter.fit(independent, unit, alone.coordinates[0])
        except FitFailed as failure:
            gaps.append((0, unit, str(failure)))
            continue
        own = rows.of_unit(unit)
        eta = bases.q[own] @ refit + (0 if rows.offset is None else rows.offset[own])
        predictions[0, own] = equations.model.mean(eta)
    fits.leave_out[at] = predictions[0]
    fits.gaps += [(at, unit, reason) for _, unit, reason in gaps]
    if method != "exact":
        fits.note_refits(at, pairs[:, 1])


def _rows_without(rows: Rows, unit: int | None) -> tuple[Array, Array]:
    source, copy = rows.with_copies()
    keep = rows.unit[source] != unit
    return source[keep], copy[keep]


def _guarded(fit: Any) -> Any:
    try:
        results = fit()
    except Exception as error:
        raise FitFailed(f"statsmodels cannot fit it ({type(error).__name__}: {error})") from error
    if results is None or not results.converged or not np.isfinite(results.params).all():
        raise FitFailed(DIVERGED)
    return results


def score_noise(equations: Equations) -> float:
    """The size of a chance score for a column of unit variance, at the constant fit."""
    start = equations.constant_start[None]
    pieces = (equations.scoring(panel, start) for panel in equations.panels)
    noise = np.sqrt(sum(np.nansum((a * r) ** 2) for a, r, _ in pieces))
    return float(noise) or 1.0


@dataclass(frozen=True)
class GeeFitter:
    estimator: "GeeEstimator"
    structure: Structure

    def fit(self, equations: Equations, without: int | None, start: Array | None) -> tuple[Array, Any]:
        rows, axes = equations.rows, equations.bases.axes[0] * np.sqrt(len(equations.rows))
        chosen, groups = _rows_without(rows, without)

        def fit() -> Any:
            model = GEE(
                rows.y[chosen],
                equations.bases.q[chosen] @ axes,
                groups,
                time=self.structure.time(rows, self.estimator.wave_positions)[chosen],
                family=self.estimator.family.build(),
                cov_struct=self.structure.build(),
                offset=None if rows.offset is None else rows.offset[chosen],
            )
            initial = None if start is None else start @ axes / len(rows)
            # Structures found by a line search are only as precise as that search.
            precision = 1e-9 if self.structure.batched else 1e-8
            return model.fit(maxiter=200, ctol=precision * score_noise(equations), start_params=initial)

        results = _guarded(fit)
        if self.structure.kind in ("exchangeable", "ar1"):
            lowest = self.structure.correlation(rows).lowest(int(rows.sizes.max()))
            if not lowest < results.cov_struct.dep_params < 1:
                raise FitFailed(NOT_POSITIVE_DEFINITE)
        elif not self.structure.batched:
            _inverse_correlations(results.model)
        return axes @ results.params, results

    def at_solution(self, equations: Equations, results: Any) -> tuple[Equations, float]:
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


def _inverse_correlations(model: Any) -> list[Array]:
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


@dataclass(frozen=True)
class GlmFitter:
    estimator: "GlmEstimator"

    def fit(self, equations: Equations, without: int | None, start: Array | None) -> tuple[Array, Any]:
        rows, axes = equations.rows, equations.bases.axes[0] * np.sqrt(len(equations.rows))
        chosen, _ = _rows_without(rows, without)
        design = equations.bases.q[chosen] @ axes
        initial = None if start is None else start @ axes / len(rows)
        keywords = {
            "family": self.estimator.family.build(),
            "offset": None if rows.offset is None else rows.offset[chosen],
        }
        weights = None if rows.weights is None else rows.weights[chosen]

        def fit() -> Any:
            if equations.penalty is None:
                model = GLM(rows.y[chosen], design, var_weights=weights, **keywords)
                return model.fit(
                    initial, maxiter=200, tol_criterion="params", atol=1e-11 * equations.eta_scale, rtol=1e-11
                )
            from statsmodels.gam.generalized_additive_model import GLMGam
            from statsmodels.gam.smooth_basis import GenericSmoothers, UnivariateGenericSmoother

            # In these coordinates the whole design is one smoother, with the penalty rotated to match.
            whole = UnivariateGenericSmoother(design[:, 0], design, None, None, axes.T @ equations.penalty @ axes / 2)
            model = GLMGam(rows.y[chosen], smoother=GenericSmoothers(design[:, :1], [whole]), alpha=1.0, **keywords)
            return model.fit(initial, maxiter=200, tol=1e-13, weights=weights)

        results = _guarded(fit)
        return axes @ np.asarray(results.params), results

    def at_solution(self, equations: Equations, results: Any) -> tuple[Equations, float]:
        return equations, 0.0
