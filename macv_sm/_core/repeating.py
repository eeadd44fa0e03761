"""Repeat a whole average on other rows: the common step of the bootstrap, calibration and evaluation."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from macv_sm._checks import whole_number
from macv_sm._core.candidates.candidate import Candidate, Levels
from macv_sm._core.capabilities import DependentUnits
from macv_sm._core.cases import CountsCases, resampled_cases, split_cases
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import COLLINEAR, SEPARATED, UNPREDICTABLE
from macv_sm._core.matrix import LeaveOutMatrix
from macv_sm._core.memory import spare_after
from macv_sm._core.parallel import Runner
from macv_sm._core.pipeline import CandidateSet, Recipe, run
from macv_sm._core.progress import with_progress
from macv_sm._core.rules import GIVEN, REGULARIZED, RULES, regularize
from macv_sm._core.strata import Strata
from macv_sm._support import Array, slices
from macv_sm.exceptions import FitError, LimitError, UnavailableError

T = TypeVar("T")
Item = TypeVar("Item")

MOST_REPEATS = 1_000_000
_MOST_TASKS = 200
_TRACE = 0.01
_MOST_REDRAWS = 10
_FROM_RARE_LEVELS = {COLLINEAR, SEPARATED, UNPREDICTABLE}


def rerun(estimator: Estimator, recipe: Recipe) -> LeaveOutMatrix:
    """The leave-out matrix of a subsample."""
    if estimator.rows.n_units < 2 or np.ptp(estimator.rows.y) == 0:
        raise FitError("The subsample has a single unit or a constant response.")
    return run(estimator, replace(recipe, scheme=recipe.scheme.on_subsample(estimator.rows)), Runner())


@dataclass(frozen=True)
class Procedure:
    """How an average was made: its recipe and its rule for the weights, or the ``given`` weights.

    The regularised rule has a ``strength``, and may have the user's ``prior`` for each of the recipe's candidates.
    """

    recipe: Recipe
    rule: str
    given: dict[Candidate, float]
    strength: float = 1.0
    prior: Array | None = None

    def apply(self, estimator: Estimator) -> Weighted:
        matrix, weights = self.run(estimator)
        return matrix.weighted(weights)

    def run(self, estimator: Estimator) -> tuple[LeaveOutMatrix, Array]:
        if self.rule == GIVEN:
            listed = CandidateSet(list(self.given), None, "listed")
            matrix = rerun(estimator, replace(self.recipe, candidate_set=listed))
            weights = np.array(list(self.given.values())) * np.isfinite(matrix.candidate_criteria)
            return matrix, weights / weights.sum()
        matrix = rerun(estimator, self.recipe)
        return matrix, self.weigh(matrix)

    def weigh(self, matrix: LeaveOutMatrix) -> Array:
        if self.rule != REGULARIZED:
            return RULES[self.rule].weights(matrix)
        return regularize(matrix, self.strength, self.prior)[0].weights


def split_units(estimator: Estimator, held_out: int, rng: np.random.Generator) -> tuple[Estimator, Array, Array]:
    """The sample, with the rows of a random training set and those of the ``held_out`` other units.

    It is the ``estimator`` itself, unless the cases of some row must go to both sides.
    """
    if estimator.rows.units_are_cases:
        return split_cases(estimator, held_out, rng)
    if isinstance(estimator, CountsCases) and estimator.is_a_table:
        raise UnavailableError(
            "A test set holds whole rows, and in this table of counts it would take all the cases of a cell with it. "
            "Build the models on data.loc[data.index.repeat(counts)]."
        )
    units = rng.permutation(estimator.rows.canonical_units())
    return estimator, estimator.rows.of_units(units[held_out:]), estimator.rows.of_units(units[:held_out])


def _several(function: Callable[[Item], T], items: Sequence[Item]) -> list[T | None]:
    results: list[T | None] = []
    for item in with_progress(items, "Repeats"):
        try:
            results.append(function(item))
        except FitError:
            results.append(None)
    return results


def for_each(function: Callable[[Item], T], items: Sequence[Item], runner: Runner, label: str) -> list[T | None]:
    """None where no candidate was left."""
    tasks = [(function, items[part]) for part in slices(len(items), -(-len(items) // _MOST_TASKS))]
    results = [result for part in runner.map(_several, tasks, label) for result in part]
    if all(result is None for result in results):
        raise FitError(
            f"No candidate could be fitted in any of the {len(items)} {label.lower()}. The sample is too small."
        )
    return results


def repeat(
    function: Callable[[np.random.Generator], T], times: int, seed: int | None, runner: Runner, label: str
) -> list[T | None]:
    """Each call has its own stream, so one seed gives one result for any number of workers."""
    return for_each(partial(in_stream, function, np.random.SeedSequence(seed).entropy), range(times), runner, label)


def in_stream(function: Callable[[np.random.Generator], T], entropy: Any, number: int) -> T:
    return function(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,))))


def check_repeats(times: int, name: str, least: int, numbers_kept: int) -> int:
    """Check the number of draws or splits, each of which keeps so many numbers."""
    if (times := whole_number(times, name, least)) > MOST_REPEATS:
        raise LimitError(f"`{name}` can be at most {MOST_REPEATS:,}, not {times:,}. A few thousand are usually ample.")
    spare_after(times * numbers_kept, f"The results of {times:,} {name}", f"Use fewer {name}")
    return times


class Draw(NamedTuple):
    """``beside`` has the coefficients of the models fitted beside the average, NaN for one that failed."""

    average: Weighted
    beside: Array
    is_wrecked: bool
    is_repaired: bool = False


def refitted_consistently(estimator: Estimator, average: Weighted) -> Weighted:
    """The same candidates and weights, with the coefficients of the consistent estimator where it has any."""
    if (consistent := estimator.consistent) is estimator:
        return average
    fits = [consistent.fit([candidate], None) for candidate in average.candidates]
    coef = [first if fit.failures[0] else fit.coef[0] for fit, first in zip(fits, average.coef)]
    return average._replace(coef=np.array(coef))


@dataclass(frozen=True)
class Resampling:
    """One bootstrap draw of a whole average, which a rare level does not wreck.

    A sample can lack a rare level, or hold only its events. Every candidate with the factor then fails, and the common
    levels' coefficients would be drawn as 0. So the units not drawn come back with a trace of weight: enough to fit
    their own level, and too little to move the rest. An estimator that only takes whole copies draws again.

    ``ways`` are the clusters to draw, within any ``strata``. The candidates ``excluded`` from the ``fitted`` average
    may fail again.

    With ``keeps_times`` every row stays, so that a forward scheme has the same origins in every draw.
    """

    estimator: Estimator
    procedure: Procedure
    fitted: Weighted
    ways: list[Array]
    excluded: frozenset[Candidate]
    beside: list[Candidate]
    keeps_times: bool = False
    strata: Strata | None = None

    def __call__(self, rng: np.random.Generator) -> Draw:
        same_units = copy.deepcopy(rng)
        least = _TRACE if self.keeps_times and self.estimator.takes_fractions else 0.0
        if (draw := self._on(self._resample(rng, least))) and not draw.is_wrecked:
            return draw
        if self.estimator.takes_fractions and not least:
            draw = self._on(self._resample(same_units, _TRACE)) or draw
        for _ in range(0 if self.estimator.takes_fractions else _MOST_REDRAWS):
            if (draw := self._on(self._resample(rng, 0.0)) or draw) and not draw.is_wrecked:
                break
        if draw is None:
            raise FitError("No candidate can be fitted.")
        return draw._replace(is_repaired=True)

    def _resample(self, rng: np.random.Generator, least: float) -> Estimator:
        if self.strata is not None:
            rows, clusters = self.estimator.rows, self.ways[0]
            in_order = pd.unique(clusters[np.argsort(np.argsort(rows.canonical_units())[rows.unit], kind="stable")])
            return self.estimator.with_counts(np.maximum(self.strata.half_sample(rng, in_order), least)[clusters])
        if self.estimator.rows.units_are_cases and not self.ways:
            return resampled_cases(self.estimator, rng, least)
        return self.estimator.resample(rng, self._source, self.ways, least)

    @cached_property
    def _source(self) -> Weighted:
        """The model that new responses come from. It must be consistent, so it is the encompassing one if possible."""
        if not isinstance(self.estimator, DependentUnits):
            return self.fitted
        if not self.beside:
            return refitted_consistently(self.estimator, self.fitted)
        by_levels: dict[Levels, float] = defaultdict(float)
        for candidate, weight in zip(self.fitted.candidates, self.fitted.weights):
            by_levels[candidate.levels] += weight
        shares = self.estimator.variants(self.beside[0].columns, by_levels)
        weights = np.array([shares.get(model.levels, 0.0) for model in self.beside])
        coef = np.array([self.estimator.consistent.refit(model, np.zeros(0), None) for model in self.beside])
        return Weighted(self.beside, coef, weights / weights.sum())

    def _on(self, sample: Estimator) -> Draw | None:
        try:
            matrix, weights = self.procedure.run(sample)
        except FitError:
            return None
        candidates, fits = matrix.scored.candidates, matrix.scored.fits
        reasons = {why for position, (why, _) in matrix.excluded.items() if candidates[position] not in self.excluded}
        beside = np.full((len(self.beside), fits.coef.shape[1]), np.nan)
        for row, model in zip(beside, self.beside):
            if sample.consistent is sample and model in candidates:
                found, position = fits, candidates.index(model)
            else:
                found, position = sample.consistent.fit([model], None), 0
            reasons.add(found.failures[position])
            row[:] = np.nan if found.failures[position] else found.coef[position]
        return Draw(matrix.weighted(weights), beside, bool(reasons & _FROM_RARE_LEVELS))
