"""The estimator with absorbed effects, and its plainest case, least squares. ``generalised`` has the GLM's fits."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from macv_sm._core.bases import Bases, added_span, orthonormal_bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.covariance import sandwich
from macv_sm._core.deletion.steps import Steps, cleaned
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import TOO_WIDE, FitFailed, Fits
from macv_sm._core.levels import is_nested, only_events, within_one_unit
from macv_sm._core.rows import Rows
from macv_sm._engine.absorbed.cells import Cells, deletion_steps, leave_out_errors
from macv_sm._engine.absorbed.effects import Effects
from macv_sm._engine.absorbed.projection import MATRICES_HELD
from macv_sm._engine.least_squares import least_squares_criteria
from macv_sm._support import Array

# Of the random change in the effects that moves no training row, whose entries are about 1.
_IDENTIFIED = 1e-6
# Empirical: the most units that a correction's jackknife refits.
_MOST_REFITS = 20
# Empirical: a unit with this share of the variance in some direction has a step that is too long to linearise.
_INFLUENTIAL = 0.05


class Partialled(NamedTuple):
    """The informative rows at one fit. ``x`` has its columns within the effects, weighted by the ``information``."""

    x: Array
    information: Array
    score: Array


class Correction(Protocol):
    """Removes the bias that slopes have beside effects from few rows. Either method may raise ``FitFailed``."""

    def applies_to(self, candidate: Candidate) -> bool: ...

    def corrected(self, estimator: "Absorbing", candidate: Candidate, coef: Array) -> Array:
        """Return the corrected coefficients, from the uncorrected ones."""

    def steps(self, estimator: "Absorbing", candidate: Candidate, exact: bool) -> Steps:
        """Return the jackknife's steps of the corrected coefficients."""


@dataclass(frozen=True, kw_only=True)
class Absorbing(Estimator):
    """What these estimators share: predictions, subsamples, and the rows that can be scored.

    ``effects`` has the training rows. For units that are ``held_out``, their nested effects are fitted to their
    rows.

    A candidate's coefficients take the first of the ``corrections`` that applies to it, and its effects follow from
    them. Its leave-out predictions are those of the uncorrected fits.
    """

    effects: Effects
    held_out: Effects | None = None
    corrections: tuple[Correction, ...] = ()

    takes_fractions = True

    @property
    def uncorrected(self) -> Self:
        return replace(self, corrections=()) if self.corrections else self

    def correction_of(self, candidate: Candidate) -> Correction | None:
        return next((correction for correction in self.corrections if correction.applies_to(candidate)), None)

    @property
    def has_own_effects(self) -> bool:
        return any(self.effects.nested)

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        rows, levels = len(self.rows), [len(np.flatnonzero(np.bincount(factor))) for factor in self.levels.T]
        others = sum(levels) - max(levels)
        of_effects = (
            MATRICES_HELD * others**2 + 3 * min(1 << 23, max(levels) * others) + min(1 << 22, 8 * rows * others)
        )
        return rows * (6 * width + 2 * count + 40) + min(1 << 22, 8 * rows * count) + of_effects

    @property
    def less_memory(self) -> str:
        return "Absorb coarser factors, or use fewer terms"

    @property
    def varying(self) -> Rows:
        return self.effects.within

    @property
    def levels(self) -> Array:
        assert self.rows.absorbed is not None
        return self.rows.absorbed

    def with_rows(self, rows: Rows) -> Self:
        return replace(self, rows=rows, effects=replace(self.effects, rows=rows), held_out=None)

    def split_forward(self, train: Array, test: Array) -> tuple[Self, Self]:
        return self.known_from(train)._with_trained_effects(train, test)

    def _with_trained_effects(self, train: Array, test: Array) -> tuple[Self, Self]:
        trainer = self.take(train)
        return trainer, replace(trainer, rows=self.rows.take(test))

    def split(self, train: Array, test: Array) -> tuple[Self, Self]:
        (trainer, tester), nested = self._with_trained_effects(train, test), np.array(self.effects.nested)
        if not nested.any() or self.rows.share_a_unit(train, test):
            return trainer, tester
        known = np.flatnonzero(np.isfinite(trainer.effects.idle_change[tester.levels[:, ~nested]].sum(axis=1)))
        if not len(known):
            return trainer, tester
        rows = replace(tester.rows, absorbed=tester.levels[:, nested], origin=None).take(known)
        return trainer, replace(tester, held_out=replace(self.effects, rows=rows, nested=(True,) * int(nested.sum())))

    @cached_property
    def held_out_rows(self) -> Array:
        """Return the rows whose effects ``held_out`` can fit."""
        assert self.held_out is not None
        try:
            return self.held_out.informative.rows.places
        except FitFailed:
            return np.zeros(0, dtype=int)

    @cached_property
    def scorable(self) -> Array:
        if self.held_out is None:
            return np.abs(self.effects.idle_change[self.levels].sum(axis=1)) < _IDENTIFIED
        is_known, rows, nested = np.zeros(len(self.rows), dtype=bool), self.held_out_rows, np.array(self.effects.nested)
        if len(rows):
            change = self.effects.idle_change[self.levels[rows][:, ~nested]].sum(axis=1, keepdims=True)
            is_known[rows] = np.abs(self.held_out.projection.residuals(change)[:, 0]) < _IDENTIFIED
            is_known[rows[_singletons(self.levels[rows][:, nested])]] = False
        return is_known

    @property
    def predicts_linearly(self) -> bool:
        return self.effects.model is None

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        eta = np.array([self._eta(row) for row in coef]).reshape(len(coef), len(self.rows))
        eta[:, ~self.scorable] = np.nan
        mean = eta if self.effects.model is None else self.effects.model.mean(eta)
        return mean if self.rows.is_zero is None else np.where(self.rows.is_zero, 0.0, mean)

    def _eta(self, coef: Array) -> Array:
        fixed, effects = self.rows.x @ coef, self.effects.of(coef)
        if self.held_out is None:
            return fixed + effects[self.levels].sum(axis=1) + self.rows.offset_or_zero
        fixed, eta = fixed + effects[self.levels[:, ~np.array(self.effects.nested)]].sum(axis=1), fixed * np.nan
        with suppress(FitFailed):
            eta[self.held_out_rows] = self.held_out.fitted(fixed[self.held_out_rows])
        return eta

    def predict_as_new(self, average: Weighted) -> Array:
        """Each row's effects come from the other rows."""
        rows, total, average = self.rows, np.zeros(len(self.rows)), average.for_predicting(self)
        for coef, weight in zip(average.coef, average.weights):
            offset = rows.x @ coef + rows.offset_or_zero
            singly = replace(rows, offset=offset, unit=np.arange(len(rows)))
            effects = replace(self.effects, rows=singly, nested=(False,) * len(self.effects.nested))
            fits = replace(self.uncorrected, rows=singly, effects=effects).fit([Candidate((), ())], LeaveOut("seal"))
            assert fits.leave_out is not None
            total += weight * fits.leave_out[0]
        return total

    def prepare(self, candidates: Sequence[Candidate]) -> None:
        with suppress(FitFailed):  # every fit reports it
            _ = self.effects.within

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.effects.informative.layout, self.rows.unit[self.effects.informative.kept])

    @cached_property
    def unscored(self) -> Array:
        """Return a mask of the informative rows whose level has no finite effect without their unit."""
        found, unit = self.effects.informative, self.cells.row_unit
        levels, nested = self.levels[found.kept], np.array(self.effects.nested)
        unscored = _singletons(levels)
        for factor in levels.T[~nested]:
            unscored |= within_one_unit(factor, unit)
        for factor in levels.T if found.problem is not None and found.problem.sides.any() else ():
            is_lone = only_events(factor, unit, found.rows.sides)
            # Such a row would wreck the effects that its unit fits to its own rows.
            unscored |= np.isin(unit, unit[is_lone]) if nested.any() else is_lone
        return unscored

    def bases_of(self, candidates: Sequence[Candidate]) -> Bases:
        """A candidate may have no column, and is then the effects alone."""
        within, projection = self.effects.within, self.effects.projection
        bases = orthonormal_bases(within, candidates, np.sqrt(projection.weights))
        failures = [
            TOO_WIDE if width + projection.layout.rank >= len(within) else failure if width else ""
            for width, failure in zip(bases.widths.tolist(), bases.failures)
        ]
        return replace(bases, failures=failures)

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        try:
            kept, bases = self.effects.informative.kept, self.bases_of(candidates)
        except FitFailed as failure:
            return replace(self.blank_fits(len(candidates), leave_out), failures=[str(failure)] * len(candidates))
        with np.errstate(all="ignore"):
            fits = self.fit_block(bases, leave_out)
            for position, candidate in enumerate(candidates):
                if not fits.failures[position] and (correction := self.correction_of(candidate)):
                    try:
                        fits.coef[position] = correction.corrected(self, candidate, fits.coef[position])
                    except FitFailed as failure:
                        fits.failures[position] = str(failure)
        if fits.leave_out is None or fits.unscored is None:
            return fits
        fits.unscored |= self.unscored
        fits.leave_out[:, fits.unscored] = np.nan
        if not kept.all():
            whole, unscored = np.full((len(candidates), len(kept)), np.nan), ~kept
            whole[:, kept], unscored[kept] = fits.leave_out, fits.unscored
            fits.leave_out, fits.unscored = whole, unscored
        return fits

    @abstractmethod
    def fit_block(self, bases: Bases, leave_out: LeaveOut | None) -> Fits:
        """Fit on the informative rows. With ``leave_out``, also set ``unscored``."""

    @abstractmethod
    def partialled(self, candidate: Candidate, coef: Array) -> Partialled: ...

    @abstractmethod
    def steps_of_fit(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        """Return the jackknife's steps from uncorrected coefficients."""

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        if correction := self.correction_of(candidate):
            return correction.steps(self, candidate, exact)
        return self.steps_of_fit(candidate, coef, exact)

    def steps_with_refits(self, candidate: Candidate, values: Array, exact: bool) -> Steps:
        """Return a correction's linearised steps, marking the most influential units for refits, or all if few."""
        lost = self.linear_steps(self.bases_of([candidate]), np.zeros(values.shape[1])).lost
        shares = (added_span(values[:, list(candidate.columns)]) ** 2).sum(axis=1)
        is_influential = shares >= max(_INFLUENTIAL, np.sort(shares)[-_MOST_REFITS:].min())
        return Steps(values, is_influential | (len(values) <= _MOST_REFITS * (10 if exact else 1)), lost=lost)

    def resample(
        self, rng: np.random.Generator, fitted: Weighted, ways: Sequence[Array] = (), least: float = 0.0
    ) -> Self:
        """A correction counts a level's rows as distinct, so where rows are the units whole levels are drawn."""
        if self.corrections and not len(ways) and self.rows.n_units == len(self.rows):
            largest = max(self.levels.T, key=lambda levels: len(np.unique(levels)))
            if (levels := np.unique(largest, return_inverse=True)[1]).max() >= _MOST_REFITS:
                ways = [levels]
        return super().resample(rng, fitted, ways, least)

    def linear_steps(self, bases: Bases, coef: Array) -> Steps:
        """Return the steps of least squares. The directions that one unit alone informs are those of every model."""
        within, projection = self.effects.within, self.effects.projection
        residual = (within.y - within.x @ coef) * np.sqrt(projection.weights)
        steps, lost = deletion_steps(projection, self.cells, bases, residual, self.rows.n_units)
        directions = cleaned(bases.coef(lost, len(coef)), bases) if len(lost) else None
        return Steps(bases.coef(steps, len(coef)), np.zeros(len(steps), dtype=bool), lost=directions)

    def spent_on_effects(self) -> int:
        """Return how many effects cost a clustered covariance degrees of freedom. Those nested in clusters do not."""
        levels, rank = self.levels[self.effects.informative.kept], self.effects.informative.layout.rank
        nested = [len(np.unique(factor)) for factor in levels.T if is_nested(factor, self.cells.row_unit)]
        return rank - max(nested, default=1) + 1

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        if self.correction_of(candidate):
            steps = self.deletion_steps(candidate, coef, False).values
            return steps.T @ steps
        covariance, columns = np.zeros((len(coef), len(coef))), list(candidate.columns)
        if columns:
            x, information, score = self.partialled(candidate, coef)
            q, triangle = np.linalg.qr(x * np.sqrt(information)[:, None])
            scores = np.zeros((self.rows.n_units, len(columns)))
            np.add.at(scores, self.cells.row_unit, q * (score / np.sqrt(information))[:, None])
            influence, spent = np.linalg.solve(triangle, scores.T).T, len(columns) + self.spent_on_effects()
            covariance[np.ix_(columns, columns)] = sandwich(self.rows, influence, spent, len(x))
        return covariance


def _singletons(levels: Array) -> Array:
    return np.any([np.bincount(factor)[factor] == 1 for factor in levels.T], axis=0)


@dataclass(frozen=True, kw_only=True)
class AbsorbedLeastSquares(Absorbing):
    """The regression of the within response on the within design."""

    block_size = 64  # most of the work is shared by a block

    def fit_block(self, bases: Bases, leave_out: LeaveOut | None) -> Fits:
        projection, root = self.effects.projection, np.sqrt(self.effects.projection.weights)
        y = self.effects.within.y * root
        whole = y @ bases.q
        coordinates, rest = bases.projectors @ whole, y - bases.q @ whole
        fits = Fits(bases.coef(coordinates, self.rows.x.shape[1]), list(bases.failures))
        fits.stats["ssr"] = rest @ rest + ((whole - coordinates) ** 2).sum(axis=1)
        if leave_out is not None:
            errors, fits.gaps, fits.unscored = leave_out_errors(projection, self.cells, bases, y, coordinates)
            errors /= root
            fits.leave_out = np.subtract(self.rows.y, errors, out=errors)
        return fits

    def steps_of_fit(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        return self.linear_steps(self.bases_of([candidate]), coef)

    def partialled(self, candidate: Candidate, coef: Array) -> Partialled:
        within, weights = self.effects.within, self.effects.projection.weights
        return Partialled(within.x[:, list(candidate.columns)], weights, (within.y - within.x @ coef) * weights)

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        return least_squares_criteria(self.rows, candidates, stats["ssr"], self.effects.informative.layout.rank)
