"""What a model family gives the pipeline. Estimators hold arrays only, so they travel to workers."""

from abc import ABC, abstractmethod
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from macv_sm._core.bases import orthonormal_bases
from macv_sm._core.candidates.candidate import Axis, Candidate, Levels
from macv_sm._core.deletion.steps import Steps, identified, without_directions
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.fits import COLLINEAR, FitFailed, Fits
from macv_sm._core.rows import Rows
from macv_sm._core.strata import Strata
from macv_sm._support import Array, slices

_CHUNK = 1 << 15


class Scoring(Protocol):
    """What a lasso needs of a GLM's family. ``_engine/estimating/row_models.py`` describes both."""

    def start(self, y: Array) -> tuple[float, float, Array]: ...

    def scoring(self, eta: Array, y: Array) -> tuple[Array, Array, Array]: ...


class Weighted(NamedTuple):
    """An average, reduced to the candidates that have weight. ``is_defined`` masks ``coef``, if not all are."""

    candidates: list[Candidate]
    coef: Array
    weights: Array
    is_defined: Array | None = None

    @property
    def mean_coef(self) -> Array:
        """Each coefficient's mean over the candidates in which it is defined or, if it is in none, over all."""
        if self.is_defined is None:
            return self.weights @ self.coef
        return np.average(self.coef, 0, self.weights[:, None] * (self.is_defined | ~self.is_defined.any(axis=0)))

    def predict(self, estimator: "Estimator") -> Array:
        average, total = self.for_predicting(estimator), np.zeros(estimator.shape)
        for part in slices(len(average.weights), max(16, _CHUNK // max(total.size, 1))):
            with np.errstate(all="ignore"):
                found = estimator.predict(average.candidates[part], average.coef[part])
                total += average.weights[part] @ found.swapaxes(0, -2)
        return total

    def for_predicting(self, estimator: "Estimator") -> "Weighted":
        """Many linear predictions are one, from the averaged coefficients."""
        if len(self.weights) == 1 or not estimator.predicts_linearly:
            return self
        return Weighted(self.candidates[:1], (self.weights @ self.coef)[None], np.ones(1))


@dataclass(frozen=True)
class Estimator(ABC):
    """A family must give ``fit`` and ``covariance``. What only a few families can do is in ``capabilities.py``.

    One that ``takes_firth`` gives Firth's fit to a candidate that separates, and ``by_firth`` to every one.
    """

    rows: Rows
    by_firth: bool = field(default=False, kw_only=True)

    @property
    def takes_firth(self) -> bool:
        return False

    def as_in(self, fits: Fits, position: int) -> Self:
        """The estimator that gave the fit at that ``position``."""
        return replace(self, by_firth=True) if fits.by_firth[position] else self

    @property
    def extra_names(self) -> list[str]:
        """Parameters beyond the full design's coefficients that predictions need."""
        return []

    @property
    def constant_names(self) -> list[str]:
        """Those of them that are no slope of any column, such as a cut point or a log scale."""
        return []

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The ways in which candidates differ beside their terms."""
        return ()

    def width_of(self, candidate: Candidate) -> int:
        """Its number of columns, with any that the estimator adds."""
        return len(candidate.columns)

    @property
    def has_one_predictor(self) -> bool:
        """Whether a row's prediction is about one contrast of the coefficients, that of its own columns."""
        return len(self.shape) == 1 and not any(self.companions)

    def defined(self, coef: Array) -> Array | None:
        """A mask of the candidates' coefficients that mean something, if a fit can leave some arbitrary."""
        return None

    @property
    def spreads(self) -> Array:
        """The standard deviation of each column that has a coefficient."""
        x, cases = self.rows.x, self.rows.cases
        return np.sqrt(np.average((x - np.average(x, 0, cases)) ** 2, 0, cases))

    @property
    def companions(self) -> list[dict[int, int]]:
        """Each goes from a column of the full design to an extra parameter that enters with it, on a linear map of
        it."""
        return []

    def with_companions(self, terms: dict[str, list[int]], held: Container[int] | None = None) -> dict[str, list[int]]:
        """Each term's columns and then their ``companions``: all of them, or those that are ``held``."""
        links = [{k: place for k, place in one.items() if held is None or place in held} for one in self.companions]
        return {
            name: [*columns, *(one[k] for one in links for k in columns if k in one)] for name, columns in terms.items()
        }

    def identified(self, candidate: Candidate) -> tuple[Candidate, Array]:
        """A collinear candidate brought to full rank, and the directions among all parameters that change no fit."""
        if not self.rows.x.shape[1]:
            raise FitFailed(COLLINEAR)
        reduced, directions = identified(self.varying, candidate)
        return reduced, self.idle_moves(directions)

    def idle_moves(self, directions: Array) -> Array:
        """The moves of all parameters that change no fit, given ``directions`` in which ``varying`` does not move."""
        moves = np.zeros((1 + len(self.companions), len(directions), directions.shape[1] + len(self.extra_names)))
        moves[0, :, : directions.shape[1]] = directions
        for others, places in zip(moves[1:], self.companions):
            others[:, list(places.values())] = directions[:, list(places)]
        return moves[moves.any(axis=2)]

    @property
    def block_size(self) -> int:
        """Candidates per task. It must not depend on the number of workers, or results would."""
        return 64 if len(self.rows) <= 8192 else 16

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        """The most numbers that ``fit`` holds for ``count`` candidates, with ``width`` columns among them."""
        rows = len(self.rows)
        # The last term is for the batches of refits and of products, whose size has a cap.
        return 4 * rows * width + 6 * count * (rows + width**2) + min(1 << 21, 4 * rows * (count + width) * width)

    @property
    def less_memory(self) -> str:
        """What a user can do if that is too many."""
        return "Use fewer terms, or merge levels of a large factor"

    @property
    def varying(self) -> Rows:
        """The rows as the slopes see them, for judging rank and association."""
        return self.rows

    @property
    def scoring(self) -> Scoring | None:
        """The likelihood under which a lasso selects terms. None means least squares."""
        return None

    @property
    def scorable(self) -> Array:
        """A mask of the rows that the training rows let it predict."""
        return np.ones(len(self.rows), dtype=bool)

    @property
    def has_own_effects(self) -> bool:
        """Whether units have parameters of their own, so that it predicts only the units that it has seen."""
        return False

    def blank_fits(self, count: int, leave_out: LeaveOut | None) -> Fits:
        width = self.rows.x.shape[1] + len(self.extra_names)
        return Fits.blank(count, width, None if leave_out is None else len(self.rows))

    def starting_from(self, candidates: Sequence[Candidate], coef: Array) -> Self:
        """The same fits, which may start from these coefficients where they are finite, and so end sooner."""
        return self

    def prepare(self, candidates: Sequence[Candidate]) -> None:  # noqa: B027
        """Do, once, any work that all blocks share."""

    @abstractmethod
    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        """Fit a block of candidates that share their levels."""

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        """Predictions on the response scale: one of ``shape`` for each candidate."""
        return coef @ self.rows.x.T

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows,), or (columns, rows) for a prediction with several, such as a probability for each category."""
        return (len(self.rows),)

    @property
    def responses(self) -> Array:
        """What a perfect prediction would be."""
        return self.rows.y

    def pseudo_events(self, candidate: Candidate) -> tuple[Array, Array] | None:
        """The two measures of ``_inference/separation.py``, for a model whose predictions do not show them."""
        return None

    def scored(self, predictions: Array) -> Array:
        """The one number in each row that the loss sees. It is linear, so that it commutes with averaging."""
        return predictions

    def score_rows(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        """What the loss sees of each candidate on these rows, (candidates, rows)."""
        return self.scored(self.predict(candidates, coef))

    def score_average(self, average: Weighted) -> Array:
        """What the loss sees of an average on these rows."""
        return self.scored(average.predict(self))

    @property
    def predicts_linearly(self) -> bool:
        """Whether ``predict`` is affine in the coefficients, and the same function for every candidate."""
        return False

    def predict_as_new(self, average: Weighted) -> Array:
        """Predict its rows by an ``average`` from other rows, each as if its response were unknown."""
        return average.predict(self)

    @abstractmethod
    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """The robust covariance of one row of ``coef``, 0 for absent columns."""

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        """The jackknife's steps. By default it refits without every unit."""
        bases = orthonormal_bases(self.rows, [candidate]) if self.rows.x.shape[1] else None
        return Steps(np.full((self.rows.n_units, len(coef)), np.nan), np.ones(self.rows.n_units, dtype=bool), bases)

    def refit(self, candidate: Candidate, start: Array, lost: Array | None) -> Array:
        """The coefficients, with a column dropped for each ``lost`` direction. It may raise ``FitFailed``."""
        if lost is not None:
            candidate = without_directions(candidate, lost, self.rows.magnitude)
        return self.fit([candidate], None).checked().coef[0]

    def straightened(self, steps: Array, coef: Array) -> Array:
        """Return the steps from ``coef`` to other fits, as the delta method should see them.

        Where those fits lie along a curved ridge of the likelihood, the steps are moved onto its tangent. One that goes
        too far for that is NaN.
        """
        return steps

    @property
    def consistent(self) -> Self:
        """The estimator of the encompassing model. It is another only where this one is inconsistent."""
        return self

    def variants(self, columns: Sequence[int], weights: dict[Levels, float]) -> dict[Levels, float]:
        """Turn the weight on each set of levels into that of the encompassing model's variants, which are
        consistent."""
        return weights

    @property
    def ties_rows(self) -> bool:
        """Whether the fit takes a unit's rows together, so that a cluster must hold all of them."""
        return False

    def clustered(self, clusters: Array, strata: Strata | None = None) -> Self:
        """The same fit, with covariances over these clusters of its rows."""
        if self.ties_rows:
            return replace(self, rows=replace(self.rows, cluster=clusters, strata=strata))
        order = np.argsort(clusters, kind="stable")
        regrouped = self.take(order)
        return regrouped.with_rows(
            replace(regrouped.rows, unit=clusters[order], cluster=clusters[order], strata=strata)
        )

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        """Information criteria of good candidates."""
        return {}

    def with_rows(self, rows: Rows) -> Self:
        """The same estimator, to be fitted to these rows."""
        return replace(self, rows=rows)

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        return self.with_rows(self.rows.take(rows, counts))

    @property
    def uncorrected(self) -> Self:
        """This estimator without any correction of its coefficients for bias. Cross-validation scores these fits."""
        return self

    def split(self, train: Array, test: Array) -> tuple[Self, Self]:
        """An estimator to fit and one to predict with."""
        return self.take(train), self.take(test)

    def split_forward(self, train: Array, test: Array) -> tuple[Self, Self]:
        """The same two estimators for a forecast, which takes nothing from the test rows' responses."""
        return self.known_from(train).split(train, test)

    def split_for(self, train: Array, test: Array, is_forward: bool) -> tuple[Self, Self]:
        """The estimator to fit and the one to predict with, under a scheme that may run forward in time."""
        return self.split_forward(train, test) if is_forward else self.split(train, test)

    def known_from(self, train: Array) -> Self:
        """This estimator, with any constant that all candidates share estimated from the ``train`` rows alone."""
        return self

    def renewed(self, rows: Array, counts: Array | None = None) -> Self:
        """This estimator with any pseudo-response rebuilt from a first stage fitted to ``rows`` alone."""
        return self

    @property
    def takes_fractions(self) -> bool:
        """Whether a bootstrap's counts act as weights, and so need not be whole."""
        return False

    @property
    def refits_replicates(self) -> bool:
        """Whether ``refit`` gives the steps of a survey's jackknife, whose replicates have fractional counts."""
        return self.takes_fractions

    def resample(
        self, rng: np.random.Generator, fitted: "Weighted", ways: Sequence[Array] = (), least: float = 0.0
    ) -> Self:
        """A bootstrap sample of units, or of their clusters in each of the ``ways``.

        Copies of a unit become a count, so they are left out together. No count is below ``least``. If a way cuts
        through the units, each row has a count of its own.
        """
        whole = self.rows
        if any((way != way[whole.starts[whole.unit]]).any() for way in ways):
            whole = replace(whole, unit=np.arange(len(whole)))
        units, drawn = whole.canonical_units(), np.ones(whole.n_units)
        for of_unit in [way[whole.starts[:-1]] for way in ways] or [np.arange(len(units))]:
            clusters = pd.unique(of_unit[units])
            picks = clusters[rng.integers(len(clusters), size=len(clusters))]
            drawn *= np.bincount(picks, minlength=len(clusters))[of_unit]
        return self.with_counts(np.maximum(drawn, least)[whole.unit])

    def with_counts(self, counts: Array) -> Self:
        """The sample in which each row was drawn that many times."""
        rows = np.flatnonzero(counts)
        return self.renewed(rows, counts[rows]).take(rows, counts[rows])


def largest_model_scale(rows: Rows, candidates: Sequence[Candidate], squares: Array, absorbed: int = 0) -> float:
    """The residual variance of the candidate with the most columns, from each one's sum of ``squares``."""
    widths = np.array([len(candidate.columns) for candidate in candidates])
    return float(squares[widths == widths.max()].min() / (rows.total - widths.max() - absorbed))
