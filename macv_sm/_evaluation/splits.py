"""The splits of ``evaluate``, and the losses of some methods on each."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import FitFailed
from macv_sm._core.matrix import LeaveOutMatrix
from macv_sm._core.pipeline import Recipe
from macv_sm._core.repeating import for_each, in_stream, split_units
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._core.schemes.timeline import Split, Timeline
from macv_sm._evaluation.rivals import Rival, Training
from macv_sm._fitted.record import FittedAverage
from macv_sm._support import Array
from macv_sm._weights.problem import summed_losses
from macv_sm.exceptions import FitError

_MOST_PREDICTIONS = 1 << 22


class Tested(NamedTuple):
    """One split, which tested the estimator's ``rows``. They make ``size`` units or, going forward, that many rows.

    ``weight`` is the sum of their weights. ``totals`` has each method's summed loss, or NaN if it has no fit.
    ``best`` is the least of any candidate.

    Only a forward split has the rest. ``by_time`` has the summed losses, (methods, times). ``forecasts`` is
    (methods, rows), or (methods, categories, rows), and ``observed`` is what a perfect forecast would be.
    """

    rows: Array
    size: int
    weight: float
    totals: Array
    best: float
    by_time: Array = np.zeros((0, 0))
    forecasts: Array = np.zeros((0, 0))
    observed: Array = np.zeros(0)


@dataclass(frozen=True)
class Splits:
    """``count`` test sets of ``held_out`` units, or the last ``held_out`` times in at most that many runs.

    They are made again from the ``seed`` whenever they are run, so a later benchmark meets the same ones.
    """

    record: FittedAverage
    held_out: int
    count: int
    seed: int
    n_jobs: int | None
    progress: bool | None

    @cached_property
    def timeline(self) -> Timeline | None:
        return self.record.recipe.scheme.timeline(self.record.study.estimator.rows)

    @property
    def reach(self) -> int:
        """The most times by which a forecast follows its last training row: the horizon, and the rest of its run."""
        assert self.timeline is not None
        return self.timeline.horizon + math.ceil(self.held_out / self.count) - 1

    def first(self, rivals: list[Rival]) -> list[Tested | None]:
        """Score the rivals and the best candidate on every split. One on which no candidate has a fit gives None."""
        return self._run(rivals, True, range(self.count if self.timeline is None else min(self.count, self.held_out)))

    def again(self, rival: Rival, numbers: list[int]) -> list[Tested]:
        """Score one more rival on the splits with these ``numbers``, on which the first run succeeded."""
        return cast(list[Tested], self._run([rival], False, numbers))

    def _run(self, rivals: list[Rival], finds_best: bool, numbers: Sequence[int]) -> list[Tested | None]:
        record, timeline = self.record, self.timeline
        with record.at_work(self.progress):
            estimator, runner = record.restarted, record.runner_of_repeats(self.n_jobs)
            one_split = partial(_one_split, record.recipe, rivals, timeline, finds_best)
            if timeline is not None:
                runs = timeline.later(self.held_out, self.count)
                return for_each(partial(one_split, estimator), [runs[number] for number in numbers], runner, "Splits")
            draw = partial(_at_random, one_split, estimator, record.recipe.scheme, self.held_out)
            return for_each(partial(in_stream, draw, self.seed), numbers, runner, "Splits")


def _at_random(
    one_split: Callable[[Estimator, Split], Tested],
    estimator: Estimator,
    scheme: Scheme,
    held_out: int,
    rng: np.random.Generator,
) -> Tested:
    if region := scheme.region(estimator.rows, held_out, rng):
        return one_split(estimator, region)
    sample, train, test = split_units(estimator, held_out, rng)
    return one_split(sample, (train, test))


def _one_split(
    recipe: Recipe, rivals: list[Rival], timeline: Timeline | None, finds_best: bool, estimator: Estimator, split: Split
) -> Tested:
    train, test = split
    renewed = estimator.renewed(train)
    trainer, tester = renewed.split_for(train, test, timeline is not None)
    training = Training(recipe, trainer, tester, estimator.rows.places[test], timeline is not None)
    matrix = training.matrix if finds_best else None
    if not len(scored := np.flatnonzero(tester.scorable)):
        raise FitError("The training rows lack the levels of all test rows.")
    rows, places = tester.rows.take(scored), training.places[scored]

    def losses(predictions: Array) -> Array:
        totals = summed_losses(rows.y, predictions[:, scored], recipe.loss, rows.total_weights)
        # A prediction outside the loss's range is a failure of the method, not a missing value.
        return np.where(np.isnan(totals), np.inf, totals)

    best = np.nan if matrix is None else min(losses(part).min() for part in _of_candidates(matrix, tester))
    totals, found = np.full(len(rivals), np.nan), {}
    for place, rival in enumerate(rivals):
        with contextlib.suppress(FitFailed):
            found[place] = rival(training)
            totals[place] = losses(found[place].scored[None])[0]
    if timeline is None:
        return Tested(places, rows.total_units, rows.weights_or_ones.sum(), totals, best)

    observed, times = renewed.responses[..., test[scored]], np.unique(timeline.times[places], return_inverse=True)[1]
    by_time, forecasts = (
        np.full((len(rivals), times.max() + 1), np.nan),
        np.full((len(rivals), *observed.shape), np.nan),
    )
    for place, forecast in found.items():
        with np.errstate(all="ignore"):
            by_time[place] = np.bincount(
                times, recipe.loss.value(rows.y, forecast.scored[scored]) * rows.weights_or_ones
            )
        if forecast.predicted is not None:
            forecasts[place] = _on_all_levels(forecast.predicted[..., scored], renewed, train)
    return Tested(places, len(rows), rows.weights_or_ones.sum(), totals, best, by_time, forecasts, observed)


def _of_candidates(matrix: LeaveOutMatrix, tester: Estimator) -> Iterator[Array]:
    """Yield what the loss sees of the candidates on the test rows, for as many at a time as memory allows."""
    good, coef = np.flatnonzero(matrix.scored.fits.good), matrix.scored.fits.coef
    for part in np.array_split(good, min(len(good), 1 + len(good) * math.prod(tester.shape) // _MOST_PREDICTIONS)):
        with np.errstate(all="ignore"):
            scores = tester.score_rows(matrix.candidates(part), coef[part])
        yield scores


def _on_all_levels(predicted: Array, whole: Estimator, train: Array) -> Array:
    """Give the probability 0 to the categories that the training rows lack."""
    if predicted.shape[:-1] == whole.shape[:-1]:
        return predicted
    widened = np.zeros((whole.shape[0], predicted.shape[1]))
    widened[whole.responses[:, train].any(axis=1)] = predicted
    return widened
