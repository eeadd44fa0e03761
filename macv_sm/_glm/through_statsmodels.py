"""Fit each candidate, and each exact leave-out, with statsmodels' own ``fit``.

statsmodels gets the candidate's orthonormal design, and a tolerance in the units of its score.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM

from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import LeaveOut
from macv_sm._core.fits import DIVERGED, SEPARATED, FitFailed, Fits
from macv_sm._core.rows import Rows
from macv_sm._engine.equations import Equations
from macv_sm._engine.leave_out import approximate
from macv_sm._engine.scoring import REASONS, Roots, find_roots, fit_all
from macv_sm._support import Array, quiet

if TYPE_CHECKING:
    from macv_sm._glm.estimator import FamilyEstimator, GlmEstimator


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


def rows_without(rows: Rows, unit: int | None) -> tuple[Array, Array]:
    source, copy = rows.with_copies()
    keep = rows.unit[source] != unit
    return source[keep], copy[keep]


def converged_fit(fit: Any) -> Any:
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
class GlmFitter:
    estimator: "GlmEstimator"

    def fit(self, equations: Equations, without: int | None, start: Array | None) -> tuple[Array, Any]:
        rows, axes = equations.rows, equations.bases.axes[0] * np.sqrt(len(equations.rows))
        chosen, _ = rows_without(rows, without)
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

        results = converged_fit(fit)
        return axes @ np.asarray(results.params), results

    def at_solution(self, equations: Equations, results: Any) -> tuple[Equations, float]:
        return equations, 0.0
