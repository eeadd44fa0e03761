"""Candidates that maximise a likelihood: fits, leave-out, jackknife steps and sandwich, for any family."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from macv_sm._core.bases import Bases, orthonormal_bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.covariance import at_least, sandwich
from macv_sm._core.deletion.steps import Steps, cleaned, lost_axes
from macv_sm._core.deletion.tiers import Accuracy, LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import TOO_WIDE, FitFailed, Fits, gap_mask
from macv_sm._core.information import information_criteria
from macv_sm._engine.likelihood.expansion import MOST_FOR_CUBIC
from macv_sm._engine.likelihood.leave_out import Batch, batch_size
from macv_sm._engine.likelihood.likelihood import PRECISION, Likelihood
from macv_sm._support import Array

# The guard's tolerance is in probability, or in log likelihood. The mean error is held as it would be for a binary
# response with these residuals.
_SPREAD, _RESIDUALS = 1.0, 0.5
# Bounds on the error of a jackknife's step, as shares of its length: for each, and on average. Both are empirical.
_STEP_ERROR, _MEAN_STEP_ERROR = 5e-3, 2e-3


@dataclass(frozen=True)
class LikelihoodEstimator(Estimator):
    takes_fractions = True

    @abstractmethod
    def likelihood(self, candidate: Candidate) -> Likelihood:
        """The likelihood on these rows, which all candidates with the same levels share."""

    def batch_kind(self, candidate: Candidate) -> type[Batch]:
        return Batch

    def for_batch(self, likelihood: Likelihood, bases: Bases, axes: Array) -> Likelihood:
        """The likelihood of a batch whose columns have these ``axes``."""
        return likelihood

    def among_coefficients(self, values: Array, candidate: Candidate) -> Array:
        """Put rows of the likelihood's own coefficients in their places, if other candidates have further ones."""
        return values

    def bases(self, candidates: Sequence[Candidate]) -> Bases:
        return orthonormal_bases(self.rows, candidates)

    @property
    def full_width(self) -> int:
        """The number of columns that ``bases`` draws on."""
        return self.rows.x.shape[1]

    def width_of(self, candidate: Candidate) -> int:
        return len(candidate.columns) + len(self.extra_names)

    @property
    def lone_units(self) -> Array:
        """A mask of the units that no candidate can predict from the others."""
        return np.zeros(self.rows.n_units, dtype=bool)

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        """A batch has a few arrays of rows by parameters, and leave-out adds their third derivatives."""
        widest = Candidate((), tuple(range(width)), (0,) * len(self.axes))
        rows, size = len(self.rows), self.width_of(widest)
        at_once = min(count, batch_size(self.likelihood(widest), size, rows))
        in_batch = at_once * (6 * rows * (size + 4) + 12 * size**2)
        cubic = (leave_out is not None and size <= MOST_FOR_CUBIC) * (at_once + 6) * size**3
        return (
            super().working_numbers(count, width, leave_out) + in_batch + cubic + min(1 << 22, 20 * rows * size * count)
        )

    def before_fitting(self, candidates: Sequence[Candidate], bases: Bases, fits: Fits) -> Array | None:
        """Record any failures that need no fit. It may return each candidate's rough coordinates in the ``bases``."""
        return None

    def record(self, fits: Fits, chosen: Array, batch: Batch) -> None:
        """Keep what ``criteria`` needs of the ``chosen`` candidates."""
        fits.record("_log_likelihood", chosen, self.rows.weights_or_ones.mean() * batch.highest_log_likelihood())

    def accuracy(self, leave_out: LeaveOut, batch: Batch, widths: Array) -> Accuracy | None:
        sizes = self.rows.sizes * self.rows.cases_represented
        return leave_out.accuracy(_SPREAD, np.full(1, _RESIDUALS), widths, sizes)

    def _batches(
        self, candidates: Sequence[Candidate], bases: Bases, fits: Fits
    ) -> Iterator[tuple[Array, Batch, Array]]:
        """The positions of those with a fit, their batch and their ``to_full``. It records the others' failures."""
        rows, likelihood, root = self.rows, self.likelihood(candidates[0]), np.sqrt(len(self.rows))
        sizes = np.array(list(map(self.width_of, candidates)))
        fits.failures = [why or (TOO_WIDE if size >= len(rows) else "") for why, size in zip(bases.failures, sizes)]
        guesses, columns = self.before_fitting(candidates, bases, fits), np.ascontiguousarray(root * bases.q.T)
        for chosen in _in_batches(np.flatnonzero(fits.good), sizes, likelihood, len(rows)):
            axes = bases.axes[chosen].compress(bases.axes[chosen].any(axis=(0, 1)), axis=2)
            axes = axes * np.where(axes[:, :1] < 0, -1, 1)  # so that a constant column is 1 and not -1
            starts = None if guesses is None else (guesses[chosen, None] @ axes)[:, 0] / root
            batch, failures = self.batch_kind(candidates[0]).fitted(
                rows, self.for_batch(likelihood, bases, axes), axes.swapaxes(1, 2) @ columns, starts
            )
            for k, failure in zip(chosen.tolist(), failures):
                fits.failures[k] = failure
            to_full = np.zeros((len(chosen), self.full_width, axes.shape[2]))
            to_full[:, bases.union] = root * bases.to_coef[chosen] @ axes
            if any(is_fitted := [not failure for failure in failures]):
                yield chosen[is_fitted], batch, to_full[is_fitted]

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        rows, fits, bases = self.rows, self.blank_fits(len(candidates), leave_out), self.bases(candidates)
        lone_units, widths = self.lone_units, np.array(list(map(self.width_of, candidates)))
        skipped = np.tile(lone_units, (len(candidates), 1))
        if leave_out is not None:
            fits.gaps = [gap for gap in bases.unpredictable(rows) if not lone_units[gap[1]]]
            skipped |= gap_mask(fits.gaps, *skipped.shape)
            if lone_units.any():
                fits.leave_unscored(lone_units[rows.unit])
        with np.errstate(all="ignore"):
            for chosen, batch, to_full in self._batches(candidates, bases, fits):
                fits.coef[chosen] = self.among_coefficients(
                    batch.likelihood.coefficients(batch.likelihood.as_reported(batch.theta), to_full), candidates[0]
                )
                self.record(fits, chosen, batch)
                if leave_out is None or fits.leave_out is None:
                    continue
                if leave_out.is_plain and not self.by_firth:
                    found = batch.by_plain_seal(skipped[chosen])
                else:
                    found = batch.by_tiers(self.accuracy(leave_out, batch, widths[chosen]), skipped[chosen])
                fits.leave_out[chosen] = batch.predictions(found)
                fits.note_tiers(chosen, found.tiers, skipped[chosen], found.gaps)
        if fits.leave_out is not None and skipped.any():
            fits.leave_out[skipped[:, rows.unit]] = np.nan
        return fits

    def single_fit(self, bases: Bases, candidate: Candidate) -> tuple[Batch, Array]:
        """One candidate's fit, with the matrix that turns a row of parameters into one of coefficients."""
        fits = self.blank_fits(1, None)
        for _, batch, to_full in self._batches([candidate], bases, fits):
            to_coef = batch.likelihood.coefficients(np.eye(batch.theta.shape[1]), to_full)
            return batch, self.among_coefficients(to_coef, candidate)
        raise FitFailed(fits.failures[0])

    @property
    def is_clustered(self) -> bool:
        return self.rows.n_units < len(self.rows) or self.rows.cluster is not None

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        batch, to_coef = self.single_fit(self.bases([candidate]), candidate)
        influence, floor = influence_of(batch, to_coef)
        spent = int(np.count_nonzero(batch.expansion.sums.room)) if self.is_clustered else None
        # Nothing bounds a direction that runs to infinity, so its error is taken to be as large as its estimate.
        open_ = batch.open_directions()
        unknown = open_ * (1 + np.abs(open_ @ batch.theta.T)) @ _slopes_of_reported(batch) @ to_coef
        return at_least(sandwich(self.rows, influence, spent), floor) + unknown.T @ unknown

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        return self.steps_in(self.bases([candidate]), candidate, exact)

    def steps_in(self, bases: Bases, candidate: Candidate, exact: bool) -> Steps:
        """The jackknife's steps. A unit that alone carries some directions of the design takes no step in them."""
        (batch, to_coef), rows = self.single_fit(bases, candidate), self.rows
        lost, skipped, likelihood = lost_axes(bases, rows.unit), self.lone_units.copy(), batch.likelihood
        skipped[list(lost)] = True
        accuracy = None if exact else Accuracy(_STEP_ERROR, np.full(1, _MEAN_STEP_ERROR), rows.cases_represented)
        found = batch.by_tiers(accuracy, skipped[None], for_steps=True)
        steps, rough = found.steps[0].T, len(found.gaps) + int(self.lone_units.sum())
        for unit in (unit for unit in lost if not self.lone_units[unit]):
            span = np.linalg.qr(likelihood.directions(lost[unit]).T)[0]
            step, (failure,) = batch.refit(
                np.zeros(1, int), np.array([unit]), 0 * batch.theta, PRECISION, span @ span.T
            )
            steps[unit], rough = steps[unit] if failure else step[0], rough + bool(failure)
        directions = batch.open_directions() @ to_coef
        if lost:
            in_full = cleaned(bases.coef(np.vstack(list(lost.values())), self.full_width), bases)
            directions = np.vstack([directions, self.among_coefficients(likelihood.directions(in_full), candidate)])
        steps = likelihood.as_reported(batch.theta + steps) - likelihood.as_reported(batch.theta)
        to_refit = np.zeros(rows.n_units, dtype=bool)
        return Steps(steps @ to_coef, to_refit, rough=rough, lost=directions, floor=_floor(batch, to_coef))

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        spent = np.array(list(map(self.width_of, candidates)))
        mean_weight = self.rows.weights_or_ones.sum() / self.rows.total  # sampling weights count only relatively
        return information_criteria(stats["_log_likelihood"] / mean_weight, spent, self.rows.total, False)


def _in_batches(positions: Array, sizes: Array, likelihood: Likelihood, rows: int) -> Iterator[Array]:
    """Runs of candidates with one number of parameters or, if the likelihood takes padding, with like numbers."""
    positions = positions[np.argsort(-sizes[positions], kind="stable")]
    while len(positions):
        size = sizes[positions[0]]
        alike = np.count_nonzero(sizes[positions] >= (size / 8 if likelihood.takes_padding else size))
        batches = ceil(alike / batch_size(likelihood, size, rows))
        count = ceil(alike / batches)  # equal shares leave no small batch at the end
        yield positions[:count]
        positions = positions[count:]


def influence_of(batch: Batch, to_coef: Array) -> tuple[Array, Array | None]:
    """One fit's (units, coefficients) influence values, and any floor for their covariance."""
    return batch.influence()[0].T @ _slopes_of_reported(batch) @ to_coef, _floor(batch, to_coef)


def _slopes_of_reported(batch: Batch) -> Array:
    """For each parameter of the search, the slopes of the reported ones, by the complex step."""
    return batch.likelihood.as_reported(batch.theta + 1e-20j * np.eye(batch.theta.shape[1])).imag / 1e-20


def _floor(batch: Batch, to_coef: Array) -> Array | None:
    least = batch.least_covariance()
    to_coef = _slopes_of_reported(batch) @ to_coef
    return None if least is None else to_coef.T @ least @ to_coef
