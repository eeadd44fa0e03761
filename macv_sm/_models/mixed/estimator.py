"""Mixed candidates. Their coefficients are the fixed effects, and then the variances and covariances."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._core.bases import Bases
from macv_sm._core.candidates.candidate import Axis, Candidate, Levels
from macv_sm._core.estimator import Weighted
from macv_sm._core.fits import Fits
from macv_sm._engine.likelihood.leave_out import Batch
from macv_sm._engine.mixed.clusters import ClusterBatch, ClusterLikelihood, in_first_rows
from macv_sm._engine.mixed.gaussian import GaussianClusters
from macv_sm._engine.mixed.quadrature import RandomIntercepts
from macv_sm._families.likelihood.estimator import LikelihoodEstimator
from macv_sm._models.mixed.laws import Binomial, Counts, logistic_normal_mean
from macv_sm._support import Array
from macv_sm._weights.log_score import log_mixture

GAUSSIAN = "gaussian"
TOO_MANY_EFFECTS = "its clusters have no more rows than random effects"


@dataclass(frozen=True)
class MixedEstimator(LikelihoodEstimator):
    """``slopes`` has the columns of each term that may have a random slope. All candidates have the ``kept`` ones.

    The rows' ``further`` column has their class if the model ``is_nested``, and the trials of a binomial.
    """

    family: str
    slopes: dict[str, tuple[int, ...]]
    kept: frozenset[str]
    is_nested: bool

    ties_rows = True

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        optional = (name for name in self.slopes if name not in self.kept)
        return tuple(Axis(f"random {name}", ("", f"random {name}"), frozenset(self.slopes[name])) for name in optional)

    def slopes_of(self, candidate: Candidate) -> list[str]:
        chosen = itertools.compress((name for name in self.slopes if name not in self.kept), candidate.levels)
        return sorted({*self.kept, *chosen}, key=list(self.slopes).index)

    def variants(self, columns: Sequence[int], weights: dict[Levels, float]) -> dict[Levels, float]:
        """The encompassing model has every random slope that a weighted candidate has."""
        return {tuple(map(max, zip(*weights))): 1.0}

    @cached_property
    def random_columns(self) -> list[int]:
        return list(itertools.chain(*self.slopes.values()))

    @property
    def extra_names(self) -> list[str]:
        pairs = zip(*np.tril_indices(1 + len(self.random_columns)))
        last = {GAUSSIAN: ["residual variance"], "nb2": ["alpha"]}.get(self.family, [])
        return [*itertools.starmap("covariance[{}, {}]".format, pairs), *["inner variance"] * self.is_nested, *last]

    def _effects_of(self, candidate: Candidate) -> Array:
        """A mask of the intercept and the ``random_columns`` that the candidate has."""
        held = [column for name in self.slopes_of(candidate) for column in self.slopes[name]]
        return np.append(True, np.isin(self.random_columns, held))

    def _variances_of(self, candidate: Candidate) -> Array:
        """A mask of its parameters among the ``extra_names``."""
        has = self._effects_of(candidate)
        pairs = np.outer(has, has)[np.tril_indices(len(has))]
        return np.pad(pairs, (0, len(self.extra_names) - len(pairs)), constant_values=True)

    def width_of(self, candidate: Candidate) -> int:
        return len(candidate.columns) + self._counts(candidate.levels)

    def _counts(self, levels: Levels) -> int:
        return int(self._variances_of(Candidate((), (), levels)).sum())

    def likelihood(self, candidate: Candidate) -> ClusterLikelihood:
        if self.family == GAUSSIAN:
            columns = itertools.compress(self.random_columns, self._effects_of(candidate)[1:])
            return GaussianClusters(self.rows, tuple(columns), self.is_nested)
        law = Binomial(self.rows) if self.family == "binomial" else Counts(self.rows, self.family == "nb2")
        return RandomIntercepts(self.rows, law)

    def batch_kind(self, candidate: Candidate) -> type[Batch]:
        return ClusterBatch

    def among_coefficients(self, values: Array, candidate: Candidate) -> Array:
        found = np.zeros((len(values), self.full_width + len(self.extra_names)))
        found[:, np.append(np.ones(self.full_width, dtype=bool), self._variances_of(candidate))] = values
        return found

    def before_fitting(self, candidates: Sequence[Candidate], bases: Bases, fits: Fits) -> None:
        if self.family == GAUSSIAN and self.rows.sizes.max() <= self._effects_of(candidates[0]).sum():
            fits.failures = [TOO_MANY_EFFECTS] * len(candidates)

    def record(self, fits: Fits, chosen: Array, batch: Batch) -> None:
        fits.record("_log_likelihood", chosen, batch.heights)

    def mean_at(self, eta: Array) -> Array:
        """The mean given the random effects."""
        from scipy.special import expit

        return eta if self.family == GAUSSIAN else expit(eta) if self.family == "binomial" else np.exp(eta)

    def fixed_predictor(self, coef: Array) -> Array:
        return coef[..., : self.full_width] @ self.rows.x.T + self.rows.offset_or_zero

    @property
    def predicts_linearly(self) -> bool:
        return self.family == GAUSSIAN

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        """The mean in a new cluster, over its random intercept."""
        eta, variances = self.fixed_predictor(coef), coef[:, self.full_width]
        if self.family == "binomial":
            return np.array(list(map(logistic_normal_mean, eta, variances)))
        return eta if self.family == GAUSSIAN else np.exp(eta + variances[:, None] / 2)

    def _evaluated(self, candidate: Candidate, coef: Array) -> tuple[ClusterLikelihood, Array, Array]:
        likelihood, (slopes, variances) = self.likelihood(candidate), np.split(coef, [self.full_width])
        return likelihood, *likelihood.evaluated(slopes, variances[self._variances_of(candidate)])

    def score_rows(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        with np.errstate(all="ignore"):
            fits = map(self._evaluated, candidates, coef)
            found = [likelihood.by_cluster(design, theta, 0).values for likelihood, design, theta in fits]
        return in_first_rows(self.rows, np.vstack(found))

    def score_average(self, average: Weighted) -> Array:
        return log_mixture(self.score_rows(average.candidates, average.coef), average.weights)

    def effects(self, candidate: Candidate, coef: Array) -> list[tuple[Array, Array]]:
        """The clusters' conditional modes and their covariances, with 0 for absent slopes, and then any classes'."""
        likelihood, design, theta = self._evaluated(candidate, coef)
        (modes, covariances), *inner = likelihood.effects(design, theta)
        to_all = np.eye(1 + len(self.random_columns))[self._effects_of(candidate)]
        return [(modes @ to_all, to_all.T @ covariances @ to_all), *inner]
