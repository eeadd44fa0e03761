"""Repeat a whole average on other rows: the common step of the bootstrap, calibration and evaluation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from macv_sm._core import rules
from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.parallel import Runner
from macv_sm._core.pipeline import Outcome, Recipe, run
from macv_sm._support import Array
from macv_sm.exceptions import FitError

T = TypeVar("T")

_MOST_TASKS = 200


def rerun(estimator: Estimator, recipe: Recipe) -> tuple[Outcome, Array]:
    """The outcome and its optimal weights. The user's own splits cannot apply, so as many folds do."""
    scheme = max(2, len(recipe.scheme)) if isinstance(recipe.scheme, list) else recipe.scheme
    if isinstance(scheme, int):
        scheme = min(scheme, estimator.rows.n_units)
    if estimator.rows.n_units < 2 or np.ptp(estimator.rows.y) == 0:
        raise FitError("The subsample has a single unit or a constant response.")
    outcome, solution = run(estimator, replace(recipe, scheme=scheme), Runner())
    return outcome, solution.weights


@dataclass(frozen=True)
class Procedure:
    """How an average was made: its recipe and its rule for the weights, or the ``given`` weights."""

    recipe: Recipe
    rule: str
    given: dict[Candidate, float]

    def apply(self, estimator: Estimator) -> Weighted:
        recipe = (
            replace(self.recipe, candidates=list(self.given), strategy="listed")
            if self.rule == "given"
            else self.recipe
        )
        outcome, weights = rerun(estimator, recipe)
        if self.rule == "given":
            weights = np.array(list(self.given.values())) * np.isfinite(outcome.own)
            weights /= weights.sum()
        elif self.rule != "optimal":
            criteria = {} if self.rule in ("equal", "cv") else rules.information_criteria(outcome)
            weights = rules.weights_by(self.rule, outcome, criteria)
        return outcome.weighted(weights)


def split_units(estimator: Estimator, held_out: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The rows of a random training set, and of the ``held_out`` other units."""
    units = rng.permutation(estimator.rows.canonical_units())
    return estimator.rows.of_units(units[held_out:]), estimator.rows.of_units(units[:held_out])


def _several(function: Callable[..., T], arguments: tuple[Any, ...], seeds: list[Any]) -> list[T | None]:
    results: list[T | None] = []
    for seed in seeds:
        try:
            results.append(function(*arguments, np.random.default_rng(seed)))
        except FitError:
            results.append(None)
    return results


def repeat(
    function: Callable[..., T],
    arguments: tuple[Any, ...],
    times: int,
    seed: int | None,
    runner: Runner,
    label: str,
) -> list[T | None]:
    """Call ``function(*arguments, rng)``; None where no candidate was left.

    Each call has its own stream, so one seed gives one result for any number of workers.
    """
    seeds = np.random.SeedSequence(seed).spawn(times)
    size = -(-times // _MOST_TASKS)
    tasks = [(function, arguments, seeds[start : start + size]) for start in range(0, times, size)]
    results = [result for part in runner.map(_several, tasks, label) for result in part]
    if all(result is None for result in results):
        raise FitError(
            f"No candidate could be fitted in any of the {times} {label.lower()}. The sample is too small for this."
        )
    return results
