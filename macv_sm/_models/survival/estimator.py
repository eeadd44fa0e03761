"""Cox and parametric candidates for a time to an event, which are averaged as a mixture of survival curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from macv_sm._core.bases import Bases, bases_after_constant, orthonormal_bases
from macv_sm._core.candidates.candidate import Axis, Candidate
from macv_sm._core.deletion.covariance import at_least, sandwich
from macv_sm._core.deletion.steps import Steps
from macv_sm._core.deletion.tiers import Accuracy, LeaveOut
from macv_sm._core.estimator import Weighted
from macv_sm._core.fits import COLLINEAR, Fits
from macv_sm._core.information import information_criteria
from macv_sm._core.memory import spare_after
from macv_sm._core.rows import Rows
from macv_sm._engine.likelihood.jeffreys import Jeffreys
from macv_sm._engine.likelihood.leave_out import Batch
from macv_sm._engine.likelihood.likelihood import Likelihood
from macv_sm._engine.survival.cox import stratum_means
from macv_sm._engine.survival.leave_out import CoxBatch, SurvivalBatch
from macv_sm._engine.survival.parametric import LAWS, FailureTimes
from macv_sm._engine.survival.risk_sets import FollowUp
from macv_sm._engine.survival.sample import SurvivalSample
from macv_sm._families.likelihood.estimator import influence_of
from macv_sm._families.likelihood.firth import FirthEstimator
from macv_sm._models.survival.curves import Baseline, Target
from macv_sm._support import Array
from macv_sm._weights.log_score import log_mixture

COX = "cox"
MODELS = (COX, *LAWS)
NO_EVENTS = "its rows have no event"
# The guard's tolerance is in a log cumulative hazard here. Twice 0.001 in that is 0.00074 in a probability.
_SPREAD = 2.0


@dataclass(frozen=True, kw_only=True)
class SurvivalEstimator(FirthEstimator):
    """The baseline and the knots come from the ``training`` rows. ``scale_names`` has a name for each stratum.

    The design has an intercept only if some model is parametric. The coefficients are then followed by the log scales,
    and those by any changes of the baseline at the ``target``'s nodes. A subject has several rows ``by_subject``.
    """

    training: SurvivalSample
    models: tuple[str, ...]
    is_efron: bool
    by_subject: bool
    scale_names: tuple[str, ...]
    target: Target

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis("model", self.models),)

    @property
    def has_intercept(self) -> bool:
        return self.models != (COX,)

    def is_cox(self, candidate: Candidate) -> bool:
        return self.models[candidate.levels[0]] == COX

    @property
    def constant_names(self) -> list[str]:
        return list(self.scale_names) * self.has_intercept

    @property
    def extra_names(self) -> list[str]:
        return [*self.constant_names, *map("baseline[{}]".format, range(self.training.strata * len(self.target.nodes)))]

    def width_of(self, candidate: Candidate) -> int:
        return len(candidate.columns) + (-self.has_intercept if self.is_cox(candidate) else self.training.strata)

    def with_rows(self, rows: Rows) -> Self:
        return replace(self, rows=rows, training=SurvivalSample(rows, self.training.strata))

    def split(self, train: Array, test: Array) -> tuple[Self, Self]:
        trainer = self.take(train)
        return trainer, replace(trainer, rows=self.rows.take(test))

    @cached_property
    def follow_up(self) -> FollowUp:
        return FollowUp.of(self.rows)

    @cached_property
    def varying(self) -> Rows:
        """The response is the martingale residual without covariates. A Cox model sees no stratum's means."""
        stratum, x = self.follow_up.stratum, self.rows.x
        residuals = self.follow_up.event - self._expected_events(
            Baseline(self.training, False, np.zeros(x.shape[1])), 0.0
        )
        return replace(self.rows, y=residuals, x=x if self.has_intercept else x - stratum_means(x.T, stratum).T)

    def likelihood(self, candidate: Candidate) -> Likelihood:
        if self.is_cox(candidate):
            plain: Likelihood = self.training.cox(self.is_efron)
            is_tied = self.is_efron and self.training.risk_sets.has_ties
            return Jeffreys(plain, self.training.cox(False) if is_tied else plain) if self.by_firth else plain
        plain = self._parametric(candidate)
        return Jeffreys(plain, plain, self.training.strata) if self.by_firth else plain

    def _parametric(self, candidate: Candidate) -> FailureTimes:
        return FailureTimes(self.rows, LAWS[self.models[candidate.levels[0]]], self.training.pieces)

    def batch_kind(self, candidate: Candidate) -> type[Batch]:
        return CoxBatch if self.is_cox(candidate) else SurvivalBatch

    @property
    def full_width(self) -> int:
        return self.rows.x.shape[1] + (not self.has_intercept)

    def bases(self, candidates: Sequence[Candidate]) -> Bases:
        """Every candidate has a constant first, so that a column which adds nothing to the baseline is collinear."""
        return (orthonormal_bases if self.has_intercept else bases_after_constant)(self.rows, candidates)

    def among_coefficients(self, values: Array, candidate: Candidate) -> Array:
        before = int(self.has_intercept and self.is_cox(candidate))
        after = self.rows.x.shape[1] + len(self.extra_names) - before - values.shape[1]
        return np.pad(values, [(0, 0), (before, after)])

    def before_fitting(self, candidates: Sequence[Candidate], bases: Bases, fits: Fits) -> None:
        """A Cox model knows nothing of a direction that is constant in every risk set, such as a stratum's dummy."""
        if not self.follow_up.event.any():
            fits.failures = [NO_EVENTS] * len(candidates)
        elif self.is_cox(candidates[0]) and bases.q.shape[1] > 1:
            cox, weights = self.training.cox(False), self.rows.weights_or_ones[None]
            design = cox.design(bases.q.T[None])
            terms = cox.at(design, np.zeros((1, design.shape[1])), weights / weights.mean())
            information = (design[0] * terms.expected) @ design[0].T - terms.times.squared_means()[0]
            axes = bases.axes[:, 1:, 1:]
            is_padding = np.arange(axes.shape[2]) >= bases.widths[:, None] - 1
            within = axes.swapaxes(1, 2) @ information @ axes + np.eye(axes.shape[2]) * is_padding[:, None]
            is_flat = np.linalg.eigvalsh(within).min(axis=1, initial=1.0) < 1e-11
            fits.failures = [why or COLLINEAR * flat for why, flat in zip(fits.failures, is_flat.tolist())]

    def accuracy(self, leave_out: LeaveOut, batch: Batch, widths: Array) -> Accuracy | None:
        return leave_out.accuracy(_SPREAD, np.full(1, _SPREAD), widths, self.rows.sizes)

    def fit_alike(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        fits = super().fit_alike(candidates, leave_out)
        if fits.leave_out is not None:
            fits.leave_out = self._by_subject(fits.leave_out)
            if (unscored := self.only_events).any():
                fits.leave_unscored(unscored)
                fits.leave_out[:, unscored] = np.nan
        return fits

    def _of_units_with(self, chosen: Array) -> Array:
        return (self.rows.unit_sums(1 * chosen) > 0)[self.rows.unit]

    @property
    def only_events(self) -> Array:
        """A mask of the rows of the units that have a stratum's only events, and so cannot be predicted."""
        units = self.training.pieces.units_with_events[self.follow_up.stratum]
        return self._of_units_with(self.follow_up.event & (units == 1))

    @property
    def scorable(self) -> Array:
        units = self.training.pieces.units_with_events[self.follow_up.stratum]
        return ~self._of_units_with(self.follow_up.event & (units == 0))

    def _by_subject(self, scores: Array) -> Array:
        """The mixture is of whole subjects. So a subject's last row has its log likelihood, and the others have 0."""
        if not self.by_subject or self.rows.n_units == len(self.rows):
            return scores
        rows, weights = self.rows, self.rows.weights_or_ones
        last = np.lexsort([self.follow_up.stop, rows.unit])[rows.starts[1:] - 1]
        totals = rows.unit_sums((scores * weights).T).T / weights[last]
        found = np.where(np.isnan(totals), np.nan, 0.0)[:, rows.unit]
        found[:, last] = totals
        return found

    def _parts(self, coef: Array) -> tuple[Array, Array, Array]:
        """Return the slopes, the log scales, and the changes of the baseline as (strata, nodes)."""
        slopes, scales, changes = np.split(coef, np.cumsum([self.rows.x.shape[1], len(self.constant_names)]))
        return slopes, scales, changes.reshape(self.training.strata, -1)

    def _expected_events(self, baseline: Baseline, log_risk: Array | float) -> Array:
        return baseline.times.lived(self.training.risk_sets)[0] * np.exp(log_risk - baseline.shift)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1 if self.target.quantity == "events" else len(self.target.times), len(self.rows)

    @property
    def as_counts(self) -> Self:
        return replace(self, target=self.target._replace(quantity="events"))

    @property
    def responses(self) -> Array:
        return 1.0 * self.follow_up.event[None]

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return np.array([self._predicted(candidate, row) for candidate, row in zip(candidates, coef)])

    def _predicted(self, candidate: Candidate, coef: Array) -> Array:
        (slopes, scales, changes), (quantity, times, nodes) = self._parts(coef), self.target
        (start, stop, _, stratum), eta, at = (
            self.follow_up,
            self.rows.x @ slopes + self.rows.offset_or_zero,
            np.array(times)[:, None],
        )
        if self.is_cox(candidate):
            baseline = Baseline(self.training, self.is_efron, slopes)
            if quantity == "events":
                return self._expected_events(baseline, eta)[None]
            if quantity == "restricted_mean":
                return baseline.restricted_means(eta - baseline.shift, stratum, self.target, changes)
            by_stratum = baseline.cumulative(at[:, 0]) * (1 + changes if nodes else 1.0)
            hazard = by_stratum.T[:, stratum] * np.exp(eta - baseline.shift)
        else:
            model, predictors = self._parametric(candidate), [eta, scales[stratum]]
            if quantity == "events":
                return (model.cumulative_hazard(predictors, stop) - model.cumulative_hazard(predictors, start))[None]
            if quantity == "restricted_mean":
                scale = np.exp(scales[stratum])
                return at * model.law.restricted_share((np.log(at) - eta) / scale, scale)
            hazard = model.cumulative_hazard(predictors, at)
        return -np.expm1(-hazard) if quantity == "risk" else np.exp(-hazard)

    def score_rows(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        pieces, found = self.training.pieces, []
        exposure = pieces.exposure(self.rows)
        for candidate, (slopes, scales, _) in zip(candidates, map(self._parts, coef)):
            eta = self.rows.x @ slopes
            with np.errstate(all="ignore"):
                if self.is_cox(candidate):
                    baseline = Baseline(self.training, self.is_efron, slopes)
                    hazards = pieces.sums(baseline.hazard[None], self.training.risk_sets.keys)
                    found.append(exposure.under_baseline(hazards, np.zeros(1, int), eta - baseline.shift))
                else:
                    found.append(self._parametric(candidate).scored([eta, scales[self.follow_up.stratum]]))
        return np.where(self.scorable, self._by_subject(np.array(found)), np.nan)

    def score_average(self, average: Weighted) -> Array:
        return log_mixture(self.score_rows(average.candidates, average.coef), average.weights)

    @property
    def refits_replicates(self) -> bool:
        """A refit does not give the changes of the baseline."""
        return not self.target.nodes

    def _with_baseline(self, steps: Array, candidate: Candidate, coef: Array) -> Array:
        """Fill in the baseline's steps, beside those of the slopes."""
        if self.is_cox(candidate) and (count := self.training.strata * len(self.target.nodes)):
            baseline = Baseline(self.training, self.is_efron, self._parts(coef)[0])
            steps[:, -count:] = baseline.steps(np.array(self.target.nodes), self.rows)
        return steps

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        spare_after(8 * len(self.rows) * len(coef), "The errors of these curves", "Ask for fewer times")
        steps = super().deletion_steps(candidate, coef, exact)
        return replace(steps, values=self._with_baseline(steps.values, candidate, coef))

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """As in R's survival, the sandwich has no factor for a small sample."""
        influence, floor = influence_of(*self.single_fit(self.bases([candidate]), candidate))
        return at_least(sandwich(self.rows, self._with_baseline(-influence, candidate, coef)), floor)

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        """A Cox model's sample size is its number of events (Volinsky and Raftery, 2000)."""
        rows = self.rows
        counts = np.ones(len(rows)) if rows.counts is None else rows.counts
        size = counts @ self.follow_up.event if self.is_cox(candidates[0]) else rows.total
        spent, mean_weight = np.array(list(map(self.width_of, candidates))), rows.weights_or_ones.sum() / rows.total
        return information_criteria(stats["_log_likelihood"] / mean_weight, spent, size, False)
