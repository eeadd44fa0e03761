"""Quantile regression candidates: exact, smoothed, or through statsmodels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from macv_sm._core.bases import Bases, orthonormal_bases, single_bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.covariance import sandwich
from macv_sm._core.deletion.refits import fit_each, leave_units_out
from macv_sm._core.deletion.steps import Steps
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import DIVERGED, FitFailed, Fits, gap_mask
from macv_sm._core.information import information_criteria
from macv_sm._engine.estimating.deletion import influence_values
from macv_sm._engine.estimating.equations import Equations, build_equations
from macv_sm._engine.estimating.leave_out import fit_block
from macv_sm._engine.quantile_density import hall_sheather, quantile_steps
from macv_sm._engine.weighting import at_mean_weight_one, effective_size, weighted_quantile, weighted_std, with_cases
from macv_sm._models.quantile import exact
from macv_sm._models.quantile.smoothed import SmoothedRows, default_bandwidth
from macv_sm._support import Array
from macv_sm.losses import Check

Solver: TypeAlias = Literal["exact", "smoothed", "statsmodels"]

_MOST_ITERATIONS = 100_000


@dataclass(frozen=True)
class QuantileRegression(Estimator):
    """``bandwidth`` None means each candidate's default."""

    q: float
    solver: Solver
    bandwidth: float | None
    grouped: bool

    block_size = 1
    predicts_linearly = True
    takes_fractions = True

    def _design(self, bases: Bases) -> tuple[Array, Array]:
        """Return the orthogonal design, made row by row so that equal rows stay equal, and its map to coefficients."""
        to_coef = bases.to_coef[0] * np.sqrt(len(self.rows))
        return self.rows.x[:, bases.union] @ to_coef, to_coef

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        return fit_each(self, candidates, self._fit_one, leave_out)

    def _fit_one(self, candidate: Candidate, leave_out: LeaveOut | None) -> Fits:
        rows = at_mean_weight_one(self.rows)
        counts = rows.weights_or_ones
        cases = np.ones(len(rows)) if rows.cases is None else rows.cases
        # Ties are broken in these coordinates, so they must be those that a row for each case would give.
        bases = single_bases(rows, candidate, counts / np.sqrt(cases))
        design, to_coef = self._design(bases)
        # The check loss is homogeneous, so a row that counts c times is that row multiplied by c.
        counts = counts / np.sqrt(cases @ cases / cases.sum())  # which keeps the columns' mean squares near 1
        z, y = design * counts[:, None], rows.y * counts
        rounding = 1e-16 * float((np.abs(rows.x[:, bases.union]).max(axis=0) @ np.abs(to_coef)).max())
        if self.solver == "smoothed":
            equations = self.smoothed_equations(candidate, design @ exact.solve(z, y, self.q, rounding).coef)
            fits = fit_block(equations, leave_out)
            fits.record("bandwidth", 0, equations.eta_scale)
            return fits

        def refit(unit: int) -> Array:
            others = rows.unit != unit
            return design[rows.of_unit(unit)] @ self._by_statsmodels(z[others], y[others])

        fits = self.blank_fits(1, leave_out)
        if leave_out:  # a heavy weight can bring a leverage close to 1, though no rank is lost
            fits.gaps = (bases if rows.weights is None else orthonormal_bases(rows, [candidate])).unpredictable(rows)
        if self.solver == "statsmodels":
            fits.coef[0, bases.union] = to_coef @ self._by_statsmodels(z, y)
            leave_units_out(fits, rows, leave_out, refit)
            return fits
        full = exact.solve(z, y, self.q, rounding)
        fits.coef[0, bases.union] = to_coef @ full.coef
        if fits.leave_out is not None:
            units = np.flatnonzero(~gap_mask(fits.gaps, 1, rows.n_units)[0])
            steps = exact.leave_out_steps(z, y, self.q, full, rows, units)
            fits.leave_out[0] = design @ full.coef + np.einsum("np,np->n", design, steps[rows.unit])
            fits.gaps += [(0, int(unit), DIVERGED) for unit in units[np.isnan(steps[units, 0])]]
        return fits

    def _by_statsmodels(self, z: Array, y: Array) -> Array:
        from statsmodels.regression.quantile_regression import QuantReg

        # QuantReg's tolerances are absolute, so give it residuals of a known, large size.
        centre = np.linalg.lstsq(z, y, rcond=None)[0]
        unit = 1e-3 * (np.abs(y - z @ centre).mean() or 1.0)
        fit = QuantReg((y - z @ centre) / unit, z).fit(self.q, max_iter=_MOST_ITERATIONS)
        if fit.iterations == _MOST_ITERATIONS:
            raise FitFailed(DIVERGED)
        return centre + unit * fit.params

    def smoothed_equations(self, candidate: Candidate, start: Array) -> Equations:
        """``start`` holds fitted values near the solution."""
        rows, bases = at_mean_weight_one(self.rows), orthonormal_bases(self.rows, [candidate])
        weights = with_cases(rows.weights, rows.cases)
        weighted = bases.q.T if weights is None else bases.q.T * weights
        residual = rows.y - bases.q @ np.linalg.solve(weighted @ bases.q, weighted @ rows.y)
        model = SmoothedRows(
            self.q, self.bandwidth or default_bandwidth(residual, len(candidate.columns), rows.weights, rows.cases)
        )
        equations = build_equations(rows, bases, model)
        return replace(equations, guessed_start=start @ bases.q, constant_start=start @ bases.q)

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        """The linear programme, or the smoothed equations, copy the design a few more times."""
        return super().working_numbers(count, width, leave_out) + 6 * len(self.rows) * width

    def gradient(self, candidate: Candidate, coef: Array, weights: Array) -> Array:
        return weights @ self.rows.x

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """statsmodels' kernel estimate; with groups, Powell's sandwich with the scores summed by group."""
        rows, q = at_mean_weight_one(self.rows), self.q
        if self.solver == "smoothed":
            equations = self.smoothed_equations(candidate, rows.x @ coef)
            return sandwich(rows, influence_values(*equations.solved_by(coef[None])))
        bases = orthonormal_bases(rows, [candidate], root := rows.root_weights)
        residual, _, kernel = self.density_terms(coef)
        scores = rows.unit_sums(bases.q * (root * np.where(residual > 0, q, q - 1))[:, None])
        is_grouped = self.grouped or rows.cluster is not None
        density = np.average(kernel, weights=rows.total_weights)
        bread = (bases.q.T * kernel) @ bases.q if is_grouped else density * np.eye(bases.q.shape[1])
        return bases.coef_covariance(sandwich(rows, np.linalg.solve(bread, scores.T).T), len(coef))

    @property
    def refits_replicates(self) -> bool:
        """The jackknife of a quantile is inconsistent."""
        return False

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        fitted = self.rows.x @ coef
        smoothing = self.smoothed_equations(candidate, fitted).eta_scale if self.solver == "smoothed" else 0.0
        rows = at_mean_weight_one(self.rows)
        bases = orthonormal_bases(rows, [candidate], rows.root_weights)
        return quantile_steps(rows, bases, rows.y - fitted, self.q, len(coef), smoothing)

    def density_terms(self, coef: Array) -> tuple[Array, float, Array]:
        """Return the residuals, Hall and Sheather's bandwidth, and each row's Epanechnikov density at 0."""
        from scipy.special import ndtri

        rows, q, masses = self.rows, self.q, (self.rows.weights, self.rows.cases)
        width = hall_sheather(q, effective_size(len(rows), *masses))
        residual = rows.y - rows.x @ coef
        residual[np.abs(residual) < 1e-10 * rows.spread] = 0.0
        spread = (
            min(weighted_std(rows.y, *masses), np.ptp(weighted_quantile(residual, [0.25, 0.75], *masses)) / 1.34)
            or weighted_std(residual, *masses)
            or 1e-8 * rows.spread
        )
        bandwidth = float(spread * (ndtri(q + width) - ndtri(q - width)))
        return residual, bandwidth, 0.75 * np.maximum(1 - (residual / bandwidth) ** 2, 0) / bandwidth

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        """Return 2 n log(mean check loss) plus the usual penalties, as under the asymmetric Laplace likelihood."""
        rows = self.rows
        means = [np.average(Check(self.q).value(rows.y, rows.x @ row), weights=rows.total_weights) for row in coef]
        widths = np.array([len(candidate.columns) for candidate in candidates])
        return information_criteria(-rows.total * np.log(means), widths, rows.total, False)
