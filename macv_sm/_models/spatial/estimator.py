"""Spatial lag candidates over several weight matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from macv_sm._core.bases import Bases, orthonormal_bases
from macv_sm._core.candidates import Axis, Candidate, Levels, blocks_of
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import DIVERGED, Fits
from macv_sm._core.rows import Rows
from macv_sm._core.steps import Steps
from macv_sm._core.tiers import LeaveOut
from macv_sm._engine.least_squares import (
    fit_least_squares,
    gaussian_criteria,
    gaussian_log_likelihood,
    least_squares_covariance,
    least_squares_steps,
)
from macv_sm._models.spatial.determinant import Z_LIMIT, Determinant, row_standardised
from macv_sm._models.spatial.expansion import SpatialExpansion
from macv_sm._models.spatial.least_squares import fit_lagged, with_lag
from macv_sm._models.spatial.likelihood import Profile, UnitTerms, fit_profile, maximise, unit_terms
from macv_sm._support import Array

AT_THE_EDGE = "rho is at the edge of its range"
OUTSIDE = "rho is outside the range in which the model is stable"
LAG_COLLINEAR = "its spatial lag is collinear with its columns"
_EDGE_Z = 3.8  # within 0.05% of the range's end
_ELEMENTS = 1 << 14
_EXACT_TRACE_UNITS = 3000


@dataclass(frozen=True)
class SpatialLag(Estimator):
    """``matrices`` has None for the model without a lag. ``lags`` (matrices, rows) holds each Wy."""

    method: str
    standardize: bool
    names: tuple[str, ...]
    matrices: tuple[sparse.csr_array | None, ...]
    determinants: tuple[Determinant | None, ...]
    lags: Array

    @classmethod
    def build(
        cls,
        rows: Rows,
        names: tuple[str, ...],
        matrices: Sequence[sparse.csr_array | None],
        method: str,
        standardize: bool,
    ) -> Self:
        matrices = tuple(
            row_standardised(matrix) if standardize and matrix is not None else matrix for matrix in matrices
        )
        basis = np.linalg.qr(rows.x)[0] if method == "adjusted_ml" else None
        determinants = tuple(
            None if matrix is None or not matrix.nnz else Determinant(matrix, basis) for matrix in matrices
        )
        lags = lags_of(matrices, rows.y, len(rows))
        return cls(replace(rows, traits=lags.T), method, standardize, names, matrices, determinants, lags)

    @property
    def extra_names(self) -> list[str]:
        return ["rho"]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis("w", self.names),)

    def determinant(self, which: int) -> Determinant:
        determinant = self.determinants[which]
        assert determinant is not None
        return determinant

    def prepare(self, candidates: Sequence[Candidate]) -> None:
        """Fit every rho here, so that the determinant's panels are built once and not in every worker."""
        if self.method != "ols" and len(self.rows) > 1024:
            for block in blocks_of(candidates, self.block_size):
                with np.errstate(all="ignore"):
                    self.fit([candidates[position] for position in block], None)

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        rows, which = self.rows, matrix_of(candidates[0])
        matrix, lag = self.matrices[which], self.lags[which]
        fits = self.blank_fits(len(candidates), leave_out)
        if matrix is None:
            fits.absorb(fit_least_squares(rows, candidates, leave_out is not None), range(len(candidates)))
            fits.stats["_log_likelihood"] = gaussian_log_likelihood(fits.stats["ssr"], len(rows))
        elif not matrix.nnz:
            fits.failures = [LAG_COLLINEAR] * len(candidates)
        elif self.method == "ols":
            fits = fit_lagged(rows, matrix, lag, candidates, leave_out is not None)
            fits.doubts = {
                position: OUTSIDE
                for position in np.flatnonzero(fits.good).tolist()
                if not self.determinant(which).contains(fits.coef[position, -1])
            }
        else:
            self._fit_likelihood(orthonormal_bases(rows, candidates), which, leave_out, fits)
        fits.stats["rho"] = fits.coef[:, -1].copy()
        if "ssr" in fits.stats:
            spent = np.array([len(candidate.columns) for candidate in candidates]) + (
                self.method == "ols" and matrix is not None
            )
            fits.stats["sigma2"] = fits.stats.pop("ssr") / (len(rows) - spent * (self.method != "ml"))
        return fits

    def _fit_likelihood(self, bases: Bases, which: int, leave_out: LeaveOut | None, fits: Fits) -> None:
        rows, determinant = self.rows, self.determinant(which)
        unit = rows.spread or 1.0
        y, lag = rows.y / unit, self.lags[which] / unit
        fits.failures = list(bases.failures)
        free = lag - bases.projectors @ (lag @ bases.q) @ bases.q.T
        for position in np.flatnonzero(np.linalg.norm(free, axis=1) <= 1e-12 * np.linalg.norm(lag)):
            fits.failures[position] = fits.failures[position] or LAG_COLLINEAR
        if not len(good := np.flatnonzero(fits.good)):
            return
        bases = bases.select(good)
        if len(rows) <= 300 and not determinant.widened:
            determinant.widen()
        profile = fit_profile(determinant, bases, y, lag)
        if profile.rho.min() < 0.7 * determinant.lower and not determinant.widened:
            determinant.widen()
            profile = fit_profile(determinant, bases, y, lag)

        coordinates = (bases.projectors @ ((y - profile.rho * lag) @ bases.q)[:, :, None])[:, :, 0]
        fits.coef[good] = np.hstack([bases.coef(coordinates * unit, rows.x.shape[1]), profile.rho])
        squares = profile.squares[:, 0] * unit**2
        jacobian = determinant.log_determinant(profile.z, range(1))[0][:, 0]
        fits.record("ssr", good, squares)
        fits.record("_log_likelihood", good, gaussian_log_likelihood(squares, len(rows)) + jacobian)
        at_edge = np.abs(profile.z[:, 0]) > _EDGE_Z
        fits.doubts = dict.fromkeys(good[at_edge].tolist(), AT_THE_EDGE)
        if leave_out is None or fits.leave_out is None:
            return

        fits.gaps = [
            (int(good[position]), unit_number, reason) for position, unit_number, reason in bases.unpredictable(rows)
        ]
        terms, score_terms = (
            unit_terms(profile, bases, self.matrices[which], y),
            profile.score_term(profile.z, 3),
        )
        for start in range(0, len(rows), step := max(256, _ELEMENTS // len(good))):
            part = terms.take(slice(start, start + step))
            predictions, doubtful = np.empty(part.leverage.shape), np.ones(part.leverage.shape, dtype=bool)
            if not leave_out.is_exact:
                expansion = SpatialExpansion(profile, bases.projectors, part, score_terms)
                steps, doubtful = leave_out.steps(expansion, 1.0)
                predictions, doubtful = expansion.predictions(steps), doubtful | at_edge[:, None]
                fits.note_refits(good[np.nonzero(doubtful)[0]], start + np.nonzero(doubtful)[1])
            if len(units := np.flatnonzero(doubtful.any(axis=0))):
                exact = _exact(profile, part.take(units))
                predictions[:, units] = np.where(doubtful[:, units], exact, predictions[:, units])
            fits.leave_out[good, start : start + step] = predictions * unit
            fits.gaps += [
                (int(good[position]), start + int(k), DIVERGED)
                for position, k in np.argwhere(~np.isfinite(predictions))
            ]

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return (
            coef[:, :-1] @ self.rows.x.T + coef[:, -1:] * self.lags[[matrix_of(candidate) for candidate in candidates]]
        )

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """HC1 for least squares. For the likelihoods, the inverse of the expected information."""
        rows, which, size = self.rows, matrix_of(candidate), len(self.rows)
        if self.method == "ols" and self.matrices[which] is not None:
            lagged, (widened,) = with_lag(rows, self.lags[which], [candidate])
            return least_squares_covariance(lagged, widened, coef)
        covariance = np.zeros((len(coef), len(coef)))
        if self.method == "ols":
            covariance[:-1, :-1] = least_squares_covariance(rows, candidate, coef[:-1])
            return covariance
        residual = rows.y - self.predict([candidate], coef[None])[0]
        variance = residual @ residual / (size - len(candidate.columns) * (self.method == "adjusted_ml"))
        bases = orthonormal_bases(rows, [candidate])
        covariance[:-1, :-1] = bases.coef_covariance(variance * np.eye(bases.q.shape[1]), len(coef) - 1)
        if (matrix := self.matrices[which]) is None:
            return covariance
        # With G = W S^-1 and m = G X b, the rest of the information reduces to one number for rho.
        determinant = self.determinant(which)
        solve = determinant.factor(coef[-1])[1]
        slope, curvature = (v.item() for v in determinant.log_determinant(determinant.z(coef[None, -1:]), range(1, 3)))
        mean_lag = matrix @ solve(rows.x @ coef[:-1])
        explained = bases.q.T @ mean_lag
        unexplained = np.sum((mean_lag - bases.q @ explained) ** 2)
        information = _squared_norm(matrix, solve) - curvature - 2 * slope**2 / size + unexplained / variance
        direction = np.append(-bases.coef(explained[None], len(coef) - 1)[0], 1.0)
        return covariance + np.outer(direction, direction) / information

    def likelihood_covariance(self, candidate: Candidate, coef: Array) -> Array | None:
        return None if self.method == "ols" else self.covariance(candidate, coef)

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        """For least squares, with each lag taken as a given column."""
        rows, (widened,) = with_lag(self.rows, self.lags[matrix_of(candidate)], [candidate])
        return least_squares_steps(rows, candidate if self.matrices[matrix_of(candidate)] is None else widened, coef)

    def variants(self, columns: Sequence[int], weights: dict[Levels, float]) -> dict[Levels, float]:
        """The model without a lag is part of every other, and so is no variant."""
        lagged: list[Levels] = [
            (which,) for which, matrix in enumerate(self.matrices) if matrix is not None and matrix.nnz
        ]
        held = {levels: weights[levels] for levels in lagged if levels in weights}
        return held or dict.fromkeys(lagged, 1.0) or weights

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        if self.method == "ols":
            return {}
        spent = np.array(
            [len(candidate.columns) + (self.matrices[matrix_of(candidate)] is not None) for candidate in candidates]
        )
        return gaussian_criteria(stats["_log_likelihood"], spent, len(self.rows))

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        """The other units leave the map."""
        matrices = [None if matrix is None else matrix[rows][:, rows] for matrix in self.matrices]
        return self.build(self.rows.take(rows), self.names, matrices, self.method, self.standardize)

    def split(self, train: Array, test: Array) -> tuple[Self, Self]:
        """Test units are new units, whose lags come from their neighbours among the training units."""
        links = [None if matrix is None else matrix[test][:, train] for matrix in self.matrices]
        return self.take(train), self.for_new_units(self.rows.take(test), links, self.rows.y[train])

    def for_new_units(self, rows: Rows, links: Sequence[sparse.csr_array | None], observed: Array) -> Self:
        links = tuple(
            row_standardised(matrix) if self.standardize and matrix is not None else matrix for matrix in links
        )
        return replace(self, rows=rows, matrices=links, determinants=(), lags=lags_of(links, observed, len(rows)))

    def resample(
        self, rng: np.random.Generator, fitted: Weighted, ways: Sequence[Array] = (), least: float = 0.0
    ) -> Self:
        """A new response from the averaged model, with its residuals drawn with replacement."""
        from scipy.sparse.linalg import spsolve

        size, residual = len(self.rows), self.rows.y - fitted.predict(self)
        shocks = rng.choice(np.sort(residual - residual.mean()), size)
        system = sparse.csr_array(sparse.identity(size))
        for candidate, rho, weight in zip(fitted.candidates, fitted.coef[:, -1], fitted.weights):
            if (matrix := self.matrices[matrix_of(candidate)]) is not None:
                system = system - weight * rho * matrix
        y = spsolve(sparse.csc_matrix(system), self.rows.x @ (fitted.weights @ fitted.coef[:, :-1]) + shocks)
        return replace(self, rows=replace(self.rows, y=y), lags=lags_of(self.matrices, y, size))


def matrix_of(candidate: Candidate) -> int:
    """The number of the candidate's weight matrix."""
    return candidate.levels[0]


def lags_of(matrices: Sequence[sparse.csr_array | None], y: Array, rows: int) -> Array:
    return np.array([np.zeros(rows) if matrix is None else matrix @ y for matrix in matrices])


def _exact(profile: Profile, terms: UnitTerms) -> Array:
    start = np.broadcast_to(profile.z.clip(-Z_LIMIT, Z_LIMIT), terms.leverage.shape)
    z = maximise(profile.determinant, lambda z: terms.score(profile, z), start)
    return terms.prediction(profile, profile.determinant.rho(z))


def _squared_norm(matrix: sparse.csr_array, solve: Callable[[Array], Array]) -> float:
    """tr(G'G) for G = W S^-1: column by column, or on a large map from 64 seeded sign vectors."""
    size = matrix.shape[0]
    if size > _EXACT_TRACE_UNITS:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, 64))
        return float(np.sum((matrix @ solve(signs)) ** 2) / 64)
    blocks = (np.eye(size, min(256, size - start), -start) for start in range(0, size, 256))
    return float(sum(np.sum((matrix @ solve(block)) ** 2) for block in blocks))
