"""Candidates that are arbitrary estimating equations: one on each level of the axis."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, cast

import numpy as np

from macv_sm._core.bases import Bases, among_all, orthonormal_bases, single_bases
from macv_sm._core.candidates.candidate import Axis, Candidate
from macv_sm._core.deletion.covariance import sandwich, spread_of
from macv_sm._core.deletion.refits import fit_at_full_rank, fit_each, leave_units_out
from macv_sm._core.deletion.steps import Steps, lost_axes, without_directions
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import COLLINEAR, DIVERGED, SEPARATED, FitFailed, Fits
from macv_sm._core.information import Dispersion
from macv_sm._core.rows import Rows
from macv_sm._engine.estimating.equations import build_equations
from macv_sm._engine.estimating.problems import Failure
from macv_sm._engine.estimating.solve import fit_all
from macv_sm._engine.quantile_density import quantile_steps
from macv_sm._families.families import Family, read_family
from macv_sm._models.custom.adapter import ModelEquation, balanced_fit, every_column, fitted, is_supported
from macv_sm._models.custom.criteria import model_criteria, model_dispersion
from macv_sm._models.custom.numerical import (
    LARGEST_TENSOR,
    NumericalExpansion,
    Scores,
    influence_values,
    newton,
    newton_steps,
    seal_steps,
)
from macv_sm._models.custom.robust import is_plain_rlm, robust_refits
from macv_sm._models.custom.union import Union
from macv_sm._process import quiet
from macv_sm._support import Array
from macv_sm._types import Results
from macv_sm.exceptions import InputError
from macv_sm.protocols import EstimatingEquation

_MOST_PATTERNS_IN_A_TABLE = 2 / 3


def has_scores(equation: EstimatingEquation) -> bool:
    return getattr(equation, "has_scores", hasattr(equation, "scores"))


def predict_each(predict: Callable[[Candidate, Array], Array], candidates: Sequence[Candidate], coef: Array) -> Array:
    """Stack what ``predict`` gives for each candidate and its own parameters."""
    with quiet():
        return np.array([predict(one, row[list(one.columns)]) for one, row in zip(candidates, coef)])


def _is_near(scores: Scores, root: Array, params: Array) -> bool:
    errors = np.linalg.norm(influence_values(scores, root)[1], axis=0)
    return bool((np.abs(root - params) <= 0.2 * errors + 1e-9 * np.abs(root)).all())


@dataclass(frozen=True)
class UserEquations(Estimator):
    """``source`` gives each row's position in the equations' own data. The ``unions`` have the levels after theirs.

    Where rows stand for several cases, by ``freq_weights``, leaving one out takes away ``cases_left_out`` of them. That
    is 1, or in a bootstrap sample the copies of one case. It is in the order of the equations' data.

    Counts and trials that can be overdispersed have ``encompassing`` models, which give the dispersion for QAICc.
    """

    equations: tuple[EstimatingEquation, ...]
    labels: tuple[str, ...]
    source: Array
    names: list[str]
    grouped: bool
    unions: tuple[Union, ...] = ()
    cases_left_out: Array | None = None
    encompassing: tuple[Candidate, ...] | None = None

    block_size = 1

    @property
    def extra_names(self) -> list[str]:
        return self.names

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis("model", self.labels),)

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        """SEAL keeps each unit's first derivatives, and its second ones unless they are very many."""
        units, expands = self.rows.n_units, leave_out is not None and not leave_out.is_exact
        of_seal = 6 * units * width**2 + 2 * min(units * width**3, LARGEST_TENSOR) + 3 * width**3
        return 20 * len(self.rows) * width + expands * of_seal

    @property
    def less_memory(self) -> str:
        return "Use folds, such as cv=10"

    def equation_of(self, candidate: Candidate) -> EstimatingEquation:
        level = candidate.levels[0]
        return (
            self.equations[level] if level < len(self.equations) else self.unions[level - len(self.equations)].equation
        )

    def identified(self, candidate: Candidate) -> tuple[Candidate, Array]:
        for union, smaller in itertools.pairwise(self.unions):
            if union.candidate == candidate and len(union.aliased):
                return smaller.candidate, union.aliased
        raise FitFailed(COLLINEAR)

    def ranges(self, candidate: Candidate) -> dict[int, tuple[float, float]]:
        equation = self.equation_of(candidate)
        places = equation.variance_places if isinstance(equation, ModelEquation) else []
        return {candidate.columns[place]: (0.0, np.inf) for place in places}

    @property
    def ties_rows(self) -> bool:
        return any("groups" in getattr(equation, "keywords", ()) for equation in self.equations)

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        return replace(super().take(rows, counts), source=self.source[rows])

    def cases_of(self, equation: EstimatingEquation) -> Array:
        """How many cases each row stands for in that model."""
        return equation.frequencies[self.source] if isinstance(equation, ModelEquation) else np.ones(len(self.rows))

    @property
    def frequencies(self) -> Array | None:
        """Each row's number of cases, if those and not the rows are the units."""
        if self.cases_left_out is None or self.rows.cluster is not None:
            return None
        return self.cases_of(self.equations[0])

    @cached_property
    def is_a_table(self) -> bool:
        if self.frequencies is None:
            return False
        columns = np.hstack([cast(ModelEquation, equation).exog[self.source] for equation in self.equations])
        return len(np.unique(columns, axis=0)) <= _MOST_PATTERNS_IN_A_TABLE * len(self.rows)

    @property
    def shares_left_out(self) -> Array:
        """The share of each unit that is left out at a time: all of it, or that of one case."""
        if (cases := self.frequencies) is None or self.cases_left_out is None:
            return np.ones(self.rows.n_units)
        return np.minimum(self.cases_left_out[self.source], cases) / np.maximum(cases, 1)

    def _with_frequencies(self, cases: Array) -> Self:
        """Return the estimator with these numbers of ``cases`` in its rows, and without the rows that have none."""
        before = cast(ModelEquation, self.equations[0]).frequencies
        after = before.copy()
        after[self.source] = cases
        equations = tuple(cast(ModelEquation, equation).with_frequencies(after) for equation in self.equations)
        unions = tuple(replace(union, equation=union.equation.with_frequencies(after)) for union in self.unions)
        weights = (1 if self.rows.weights is None else self.rows.weights) * cases / np.maximum(before[self.source], 1)
        changed = replace(self, rows=replace(self.rows, weights=weights), equations=equations, unions=unions)
        return changed.take(np.flatnonzero(cases))

    def _refit_without(self, candidate: Candidate, unit: int, start: Array) -> Array:
        """The candidate's parameters when that unit, or one of its cases, is left out."""
        if (cases := self.frequencies) is None:
            others = self.take(np.flatnonzero(self.rows.unit != unit))
        else:
            others = self._with_frequencies(cases - cases * self.shares_left_out * (self.rows.unit == unit))
        return others._solve(others.equation_of(candidate), start)[0]

    def resample(
        self, rng: np.random.Generator, fitted: Weighted, ways: Sequence[Array] = (), least: float = 0.0
    ) -> Self:
        if (cases := self.frequencies) is None or ways:
            return super().resample(rng, fitted, ways, least)
        order, drawn = self.rows.canonical_units(), np.empty(len(cases))
        drawn[order] = rng.multinomial(round(cases.sum()), cases[order] / cases.sum())
        # A case's copies are left out together. Given its row's total, a case that was drawn has this many on average.
        copies = np.ones(len(self.equations[0].endog))
        copies[self.source] = 1 + (drawn - 1) / np.maximum(cases, 1)
        return replace(self._with_frequencies(drawn), cases_left_out=copies)

    def _scores(self, equation: EstimatingEquation) -> Scores:
        rows = self.rows

        def by_row(params: Array) -> Array:
            values = np.asarray(equation.scores(params), dtype=float)
            if values.shape != (len(equation.endog), len(params)):
                raise InputError(
                    f"scores must return (rows, parameters) = {len(equation.endog), len(params)}, not {values.shape}."
                )
            return values[self.source] if rows.counts is None else values[self.source] * rows.counts[:, None]

        return by_row

    @cached_property
    def _positions(self) -> Array:
        """The positions of the rows to fit, in the equations' own order, which may matter to them."""
        return np.sort(self.source[self.rows.with_copies()[0]])

    def _solve(self, equation: EstimatingEquation, start: Array | None) -> tuple[Array, bool, Results | None]:
        """The estimate, whether it is a root of the scores, and statsmodels' results if there are any."""
        results, converged = None, True
        if isinstance(equation, ModelEquation):
            if equation.separable:  # statsmodels may call a separated fit converged
                self._refuse_separation(equation, equation.separable)
            params, converged, results = fitted(equation, self._positions, start)
            self._refuse_the_boundary(equation, params)
        elif hasattr(equation, "fit"):
            try:
                params = np.asarray(equation.fit(self._positions.copy()), dtype=float)
            except np.linalg.LinAlgError as error:
                raise FitFailed(f"its fit failed ({error})") from error
        else:
            params = np.asarray(getattr(equation, "start_params", None) if start is None else start, dtype=float)
            if (root := newton(self._scores(equation), params)) is None:
                raise FitFailed(DIVERGED)
            return root, True, None
        if params.ndim != 1 or not np.isfinite(params).all():
            raise FitFailed(DIVERGED)
        if has_scores(equation):
            # Optimisers stop early, so polish. A distant root means that these scores are not this fit's.
            scores = self._scores(equation)
            root = newton(scores, params, iterations=8)
            if root is not None and _is_near(scores, root, params):
                return root, True, results
            # statsmodels' optimisers, and their tests of convergence, depend on the columns' units.
            if isinstance(equation, ModelEquation) and (better := balanced_fit(equation, self._positions, results)):
                params, converged, results = better
                root = newton(scores, params, iterations=8)
            if root is not None and (not converged or _is_near(scores, root, params)):
                return root, True, results
        if not converged:
            raise FitFailed(DIVERGED)
        return params, False, results

    def design_of(self, equation: ModelEquation) -> Rows:
        """The rows with that model's columns."""
        exog = equation.exog[self.source]
        return replace(self.rows, x=exog, magnitude=np.sqrt((exog**2).mean(axis=0)))

    def bases_of(self, equation: ModelEquation) -> Bases:
        return single_bases(self.design_of(equation), every_column(equation.exog), 1.0 * (self.cases_of(equation) > 0))

    def _refuse_separation(self, equation: ModelEquation, family: Family) -> None:
        rows = self.design_of(equation).take(np.flatnonzero(self.cases_of(equation)))
        bases = orthonormal_bases(rows, [every_column(rows.x)])
        if bases.failures[0] or not family.rows.open_sides(rows.y).any():
            return
        if fit_all(build_equations(rows, bases, family.rows)).failure[0] == Failure.SEPARATED:
            raise FitFailed(SEPARATED)

    def _refuse_the_boundary(self, equation: ModelEquation, params: Array) -> None:
        """A class of the user's may be finite where the responses separate, so only its predictions raise a doubt."""
        if is_supported(equation.model_class):
            return
        y, mean = self.rows.y, self._predict(equation, params, self.source)
        binary = np.isin(y, (0, 1)).all()
        distance = np.minimum(mean, 1 - mean) if binary else mean / y.mean()
        if (y >= 0).all() and -1e-12 < distance.min() < 1e-5:
            self._refuse_separation(equation, read_family("binomial" if binary else "poisson"))

    @staticmethod
    def _predict(equation: EstimatingEquation, params: Array, positions: Array) -> Array:
        values = np.asarray(equation.predict(params, positions), dtype=float)
        if values.shape != positions.shape:
            raise InputError(
                f"A candidate must predict one value per row, but gave shape {values.shape} for {len(positions)} rows."
            )
        return values

    def _predict_unit(self, equation: EstimatingEquation, params: Array, unit: int | None) -> Array:
        """Predict the rows of that unit or, with None, all rows."""
        return self._predict(equation, params, self.source if unit is None else self.source[self.rows.of_unit(unit)])

    def _expansion(self, equation: EstimatingEquation, params: Array) -> NumericalExpansion:
        predict, starts = partial(self._predict_unit, equation), self.rows.starts[:-1]
        return NumericalExpansion.around(self._scores(equation), predict, starts, params, self.shares_left_out)

    def _refits_at_once(self, equation: EstimatingEquation, params: Array) -> dict[int, Array]:
        if not (isinstance(equation, ModelEquation) and is_plain_rlm(equation)):
            return {}
        copied = self.rows.with_copies()[0]
        with quiet():
            return robust_refits(equation, self.source[copied], self.rows.unit[copied], params)

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        return fit_each(self, candidates, self._fit_one, leave_out)

    def _fit_one(self, candidate: Candidate, leave_out: LeaveOut | None) -> Fits:
        equation, rows, fits = self.equation_of(candidate), self.rows, self.blank_fits(1, leave_out)
        if isinstance(equation, ModelEquation):
            gaps = self.bases_of(equation).unpredictable(rows)
            fits.gaps = [gap for gap in gaps if self.shares_left_out[gap[1]] == 1] if leave_out else []
        params, is_root, results = self._solve(equation, None)
        fits.coef[0, list(candidate.columns)] = params
        for name in ("aic", "bic"):
            fits.record(f"_{name}", 0, np.nan)
            if isinstance(equation, ModelEquation) and not equation.is_a("GLM"):
                with contextlib.suppress(AttributeError, NotImplementedError):  # it has no likelihood
                    fits.record(f"_{name}", 0, getattr(results, name))

        def by_seal(leave_out: LeaveOut) -> tuple[Array, Array]:
            predictions = np.full(len(rows), np.nan)
            try:
                expansion = self._expansion(equation, params)
                steps, doubtful = leave_out.steps(expansion, rows.spread)
            except np.linalg.LinAlgError:  # no usable expansion
                return predictions, np.ones(rows.n_units, dtype=bool)
            estimates = expansion.estimates(steps)
            for unit in np.flatnonzero(~doubtful[0]).tolist():
                predictions[rows.of_unit(unit)] = self._predict_unit(equation, estimates[unit], unit)
            return predictions, doubtful[0]

        known = {} if leave_out is None else self._refits_at_once(equation, params)

        def refit(unit: int) -> Array:
            without = known[unit] if unit in known else self._refit_without(candidate, unit, params)
            return self._predict_unit(equation, without, unit)

        leave_units_out(fits, rows, leave_out, refit, by_seal if is_root else None)
        return fits

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return predict_each(
            lambda one, params: self._predict_unit(self.equation_of(one), params, None), candidates, coef
        )

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """The sandwich of the scores, or for a model without any, what its own fit reports."""
        equation, columns = self.equation_of(candidate), list(candidate.columns)
        with quiet():
            _, is_root, results = self._solve(equation, coef[columns])
            if is_root:
                influence = self.rows.unit_sums(influence_values(self._scores(equation), coef[columns])[1])
                copies = self.cases_of(equation)
                if self.grouped or self.rows.cluster is not None:
                    block = sandwich(self.rows, influence, len(columns), copies.sum())
                else:
                    block = sandwich(self.rows, influence / np.sqrt(np.where(copies > 0, copies, 1))[:, None])
            elif self.rows.cluster is not None:  # its own covariance knows nothing of these clusters
                return spread_of(self, candidate, coef, (), False).covariance
            elif results is not None:
                block = np.asarray(results.cov_params())
            else:
                block = np.full((len(columns),) * 2, np.nan)
        return among_all(block, np.array(columns), len(coef))

    def refit(self, candidate: Candidate, start: Array, lost: Array | None) -> Array:
        equation, columns = self.equation_of(candidate), np.array(candidate.columns)
        coef = np.zeros(len(start))
        if lost is None or not isinstance(equation, ModelEquation):
            coef[columns] = self._solve(equation, start[columns])[0]
            return coef
        whole = every_column(equation.exog)
        of_exog, sizes = columns[equation.exog_places], np.sqrt((equation.exog**2).mean(axis=0))
        kept = list(without_directions(whole, lost[:, of_exog], sizes).columns)
        coef[equation.keeping(candidate.columns, kept)] = self._solve(equation.with_columns(kept), None)[0]
        return coef

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        equation, rows, columns = self.equation_of(candidate), self.rows, list(candidate.columns)
        steps, params = super().deletion_steps(candidate, coef, exact), coef[columns]
        if isinstance(equation, ModelEquation):
            bases = self.bases_of(equation)
            steps = replace(steps, bases=replace(bases, union=np.array(columns)[equation.exog_places][bases.union]))
            if equation.quantile is not None and steps.bases is not None:
                residual = rows.y - self._predict(equation, params, self.source)
                # An exact fit passes through these rows, and QuantReg stops just short of that.
                nearest = np.argsort(np.abs(residual))[: len(columns)]
                residual[nearest] *= np.abs(residual[nearest]) > 1e-3 * np.std(residual)
                return quantile_steps(rows, steps.bases, residual, equation.quantile, len(coef))
        if not (has_scores(equation) and self._solve(equation, params)[1]):
            if rows.cluster is None:
                for unit, found in self._refits_at_once(equation, params).items():
                    steps.values[unit, columns], steps.to_refit[unit] = found - params, False
            return steps

        try:
            expansion = self._expansion(equation, params)
        except np.linalg.LinAlgError:
            return steps
        lost, is_whole = np.zeros(rows.n_units, dtype=int), expansion.shares == 1
        for unit, axes in ({} if steps.bases is None else lost_axes(steps.bases, rows.unit)).items():
            lost[unit] = len(axes) * is_whole[unit]
        first = partial(newton_steps, expansion, lost)
        if getattr(equation, "is_least_squares", False):
            found, to_refit = first(), np.zeros(rows.n_units, dtype=bool)
        else:
            found, to_refit = seal_steps(expansion, rows.spread, first)
            to_refit |= exact | (lost > 0)
            found = np.where(lost[:, None] > 0, first(), found) if lost.any() else found
        rough = 0
        for unit in np.flatnonzero(to_refit & ~is_whole).tolist():  # the jackknife itself would drop the whole row
            try:
                found[unit] = self._refit_without(candidate, unit, params) - params
            except FitFailed:
                rough += 1
        values = np.zeros_like(steps.values)
        values[:, columns] = found
        return Steps(values, to_refit & is_whole, steps.bases, rough, self.frequencies)

    def _at_maximum(
        self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]
    ) -> tuple[Array, dict[str, Array]] | None:
        """Return the coefficients and statistics at the maximum of the likelihood, or None if there is none."""
        return coef, stats

    @cached_property
    def dispersion(self) -> Dispersion | None:
        """The least of the encompassing models' dispersions, as a link that fits worse adds its misfit to its own."""
        if self.encompassing is None:
            return None
        found = []
        for model in self.encompassing:
            with contextlib.suppress(FitFailed), quiet():
                model, fits = fit_at_full_rank(self, model)
                if best := self._at_maximum([model], fits.coef, fits.stats):
                    equation, params = cast(ModelEquation, self.equation_of(model)), best[0][0, list(model.columns)]
                    found.append(model_dispersion(equation, params, self.rows, self.source))
        return min((one for one in found if not np.isnan(one.value)), default=Dispersion())

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        models = [model for model in map(self.equation_of, candidates) if isinstance(model, ModelEquation)]
        if len(models) < len(candidates) or (best := self._at_maximum(candidates, coef, stats)) is None:
            return {}
        params = [row[list(candidate.columns)] for candidate, row in zip(candidates, best[0])]
        return model_criteria(models, params, best[1], self.rows, self.source, self.dispersion)
