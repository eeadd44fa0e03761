"""Candidates that are arbitrary estimating equations: one per variant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from macv_sm._core.bases import orthonormal_bases
from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator, LeaveOut
from macv_sm._core.fits import DIVERGED, SEPARATED, FitFailed, Fits
from macv_sm._core.rows import Rows
from macv_sm._core.seal import GUARD_TOLERANCE, seal
from macv_sm._engine.correlations import Correlation
from macv_sm._engine.equations import build_equations
from macv_sm._engine.sandwich import cluster_correction
from macv_sm._engine.scoring import REASONS, fit_all
from macv_sm._glm.families import read_family
from macv_sm._models.custom.adapter import ModelEquation
from macv_sm._models.custom.numerical import NumericalExpansion, Scores, influence_values, newton
from macv_sm._support import Array, quiet
from macv_sm.exceptions import InputError, UnavailableError


def has_scores(equation: Any) -> bool:
    return getattr(equation, "has_scores", hasattr(equation, "scores"))


@dataclass(frozen=True)
class Equations(Estimator):
    """``source`` gives each row's position in the equations' own data."""

    equations: tuple[Any, ...]
    source: Array
    names: list[str]
    grouped: bool

    @property
    def extra_names(self) -> list[str]:
        return self.names

    @property
    def block_size(self) -> int:
        return 1

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        return replace(super().take(rows, counts), source=self.source[rows])

    def _scores(self, equation: Any, without: int | None = None) -> Scores:
        rows = self.rows
        others = np.arange(rows.n_units) != without

        def by_unit(params: Array) -> Array:
            values = np.asarray(equation.scores(params), dtype=float)
            if values.shape != (len(equation.endog), len(params)):
                raise InputError(
                    f"scores must return (rows, parameters) = {len(equation.endog), len(params)}, not {values.shape}."
                )
            values = values[self.source]
            sums = rows.unit_sums(values if rows.counts is None else values * rows.counts[:, None])
            return sums if without is None else sums[others]

        return by_unit

    def _positions(self, without: int | None) -> Array:
        """In the equations' own order, which may matter to them."""
        rows = self.rows.with_copies()[0]
        return np.sort(self.source[rows[self.rows.unit[rows] != without]])

    def _solve(self, equation: Any, without: int | None, start: Array | None) -> tuple[Array, bool, Any]:
        """The estimate, whether it is a root of the scores, and statsmodels' results if there are any."""
        results, converged = None, True
        if isinstance(equation, ModelEquation):
            results = equation.fit_results(self._positions(without), start)
            params = np.asarray(results.params, dtype=float)
            converged = getattr(results, "mle_retvals", {}).get("converged", getattr(results, "converged", True))
            self._refuse_separation(equation, params, without)
        elif hasattr(equation, "fit"):
            try:
                params = np.asarray(equation.fit(self._positions(without)), dtype=float)
            except np.linalg.LinAlgError as error:
                raise FitFailed(f"its fit failed ({error})") from error
        else:
            params = np.asarray(equation.start_params if start is None else start, dtype=float)
            if (root := newton(self._scores(equation, without), params)) is None:
                raise FitFailed(DIVERGED)
            return root, True, None
        if params.ndim != 1 or not np.isfinite(params).all():
            raise FitFailed(DIVERGED)
        if has_scores(equation):
            # Optimisers stop early, so polish. A distant root means that these scores are not this fit's.
            scores = self._scores(equation, without)
            root = newton(scores, params, iterations=8)
            if root is not None:
                errors = np.linalg.norm(influence_values(scores, root)[1], axis=0)
                if not converged or (np.abs(root - params) <= 0.2 * errors + 1e-9 * np.abs(root)).all():
                    return root, True, results
        if not converged:
            raise FitFailed(DIVERGED)
        return params, False, results

    def _own_design(self, equation: ModelEquation, rows: Array) -> tuple[Rows, Candidate]:
        exog = equation.exog[self.source]
        design = replace(self.rows, x=exog, magnitude=np.sqrt((exog**2).mean(axis=0))).take(rows)
        return design, Candidate((), tuple(range(exog.shape[1])))

    def _refuse_separation(self, equation: ModelEquation, params: Array, without: int | None) -> None:
        """statsmodels may call a separated fit converged. Predictions at the boundary prompt a proper check."""
        kept = np.flatnonzero(self.rows.unit != without)
        y, mean = self.rows.y[kept], self._predict(equation, params, self.source[kept])
        binary = np.isin(y, (0, 1)).all()
        distance = np.minimum(mean, 1 - mean) if binary else mean / y.mean()
        if (y >= 0).all() and (y == 0).any() and -1e-12 < distance.min() < 1e-5 and not equation.is_least_squares:
            rows, candidate = self._own_design(equation, kept)
            model = read_family("binomial" if binary else "poisson").rows
            roots = fit_all(build_equations(rows, orthonormal_bases(rows, [candidate]), model, Correlation()))
            if REASONS[roots.failure[0]] == SEPARATED:
                raise FitFailed(SEPARATED)

    @staticmethod
    def _predict(equation: Any, params: Array, positions: Array) -> Array:
        values = np.asarray(equation.predict(params, positions), dtype=float)
        if values.shape != positions.shape:
            raise InputError(
                f"A candidate must predict one value per row, but gave shape {values.shape} for {len(positions)} rows."
            )
        return values

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        fits = self.blank_fits(len(candidates), leave_out)
        for at, candidate in enumerate(candidates):
            try:
                with quiet():
                    fits.absorb(self._fit_one(candidate, leave_out), [at])
            except FitFailed as failure:
                fits.failures[at] = str(failure)
        return fits

    def _fit_one(self, candidate: Candidate, method: LeaveOut | None) -> Fits:
        equation, rows, fits = self.equations[candidate.variant], self.rows, self.blank_fits(1, method)
        if isinstance(equation, ModelEquation):
            design, whole = self._own_design(equation, np.arange(len(rows)))
            bases = orthonormal_bases(design, [whole])
            if bases.failures[0]:
                raise FitFailed(bases.failures[0])
            fits.gaps = bases.unpredictable(rows) if method else []
        params, is_root, results = self._solve(equation, None, None)
        fits.coef[0, list(candidate.columns)] = params
        for name, attribute in (("aic", "aic"), ("bic", "bic_llf" if hasattr(results, "family") else "bic")):
            fits.record(
                f"_{name}",
                0,
                np.nan if "groups" in getattr(equation, "keywords", ()) else getattr(results, attribute, np.nan),
            )
        if method is None or fits.leave_out is None:
            return fits

        def predict(at: Array, unit: int | None) -> Array:
            return self._predict(equation, at, self.source if unit is None else self.source[rows.of_unit(unit)])

        estimates, doubtful = np.tile(params, (rows.n_units, 1)), np.ones(rows.n_units, dtype=bool)
        if is_root and method != "exact":
            try:
                expansion = NumericalExpansion.at(self._scores(equation), predict, rows.starts[:-1], params)
                steps, flagged = seal(expansion, GUARD_TOLERANCE * float(np.std(rows.y)) if method == "seal" else None)
                estimates, doubtful = expansion.estimates(steps), flagged[0]
            except np.linalg.LinAlgError:
                pass  # no usable expansion: every unit is refitted
        possible = np.setdiff1d(np.arange(rows.n_units), [unit for _, unit, _ in fits.gaps])
        for unit in possible.tolist():
            try:
                own = self._solve(equation, unit, params)[0] if doubtful[unit] else estimates[unit]
                fits.leave_out[0, rows.of_unit(unit)] = predict(own, unit)
            except FitFailed as failure:
                fits.gaps.append((0, unit, str(failure)))
        if method != "exact":
            fits.note_refits(0, possible[doubtful[possible]])
        return fits

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        with quiet():
            return np.array(
                [
                    self._predict(self.equations[own.variant], row[list(own.columns)], self.source)
                    for own, row in zip(candidates, coef)
                ]
            )

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """The sandwich of the scores, or for a model without any, what its own fit reports."""
        equation, columns = self.equations[candidate.variant], list(candidate.columns)
        with quiet():
            _, is_root, results = self._solve(equation, None, coef[columns])
            if is_root:
                influence = influence_values(self._scores(equation), coef[columns])[1]
                own = influence.T @ influence
                own *= cluster_correction(len(self.rows), self.rows.n_units, len(columns)) if self.grouped else 1
            elif results is not None:
                own = np.asarray(results.cov_params())
            else:
                own = np.full((len(columns),) * 2, np.nan)
        covariance = np.zeros((len(coef), len(coef)))
        covariance[np.ix_(columns, columns)] = own
        return covariance

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        return {name: stats[f"_{name}"] for name in ("aic", "bic") if np.isfinite(stats[f"_{name}"]).all()}


@dataclass(frozen=True)
class NewRows(Estimator):
    """``predictors[variant]`` maps a candidate's parameters to its predictions for new rows."""

    predictors: Any

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        raise UnavailableError("New rows have no response to fit.")

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        raise UnavailableError("New rows have no response to fit.")

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        with quiet():
            return np.array(
                [self.predictors(own.variant)(row[list(own.columns)]) for own, row in zip(candidates, coef)]
            )
