"""Cumulative link candidates. The design has no intercept; the coefficients are its slopes and the cut points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from macv_sm._core.bases import Bases, bases_after_constant
from macv_sm._core.candidates.candidate import Axis, Candidate
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.fits import Fits
from macv_sm._core.rows import Rows
from macv_sm._families.categories import CategoryEstimator
from macv_sm._models.ordinal.likelihood import Cumulative
from macv_sm._models.ordinal.links import LINKS
from macv_sm._support import Array


@dataclass(frozen=True)
class OrdinalEstimator(CategoryEstimator):
    links: tuple[str, ...]

    @property
    def extra_names(self) -> list[str]:
        return [f"{level}/{level + 1}" for level in range(self.count - 1)]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis("link", self.links),)

    @property
    def full_width(self) -> int:
        return self.rows.x.shape[1] + 1

    @cached_property
    def varying(self) -> Rows:
        rows, weights = self.rows, self.rows.weights_or_ones
        return replace(rows, x=rows.x - weights @ rows.x / weights.sum())

    def idle_moves(self, directions: Array) -> Array:
        """A combination of the columns that is constant moves the cut points with it."""
        constant = directions @ self.rows.x.mean(axis=0)
        constant[np.abs(constant) < 1e-9 * (np.abs(directions) @ self.rows.magnitude)] = 0.0
        return np.hstack([directions, np.tile(constant[:, None], self.count - 1)])

    def likelihood(self, candidate: Candidate) -> Cumulative:
        return Cumulative(self.codes, self.count, LINKS[self.links[candidate.levels[0]]])

    def bases(self, candidates: Sequence[Candidate]) -> Bases:
        return bases_after_constant(self.rows, candidates)

    def is_always_exact(self, candidate: Candidate) -> bool:
        return not candidate.columns

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        """With no terms, all links give one fit. It gets one column, so that they share its weight."""
        fits = super().fit(candidates, leave_out)
        empty = np.flatnonzero([not candidate.columns for candidate in candidates] & fits.good)
        if fits.leave_out is not None and len(empty):
            fits.leave_out[empty], fits.by_newton[empty] = self._shares_among_others(), 0
            fits.refitted = fits.refitted[~np.isin(fits.refitted[:, 0], empty)]
        return fits

    def _shares_among_others(self) -> Array:
        rows, weights = self.rows, self.rows.weights_or_ones
        cells = rows.unit * self.count + self.codes
        alike = np.bincount(self.codes, weights)[self.codes] - np.bincount(cells, weights)[cells]
        return np.where(
            self.lone_units[rows.unit], np.nan, alike / (weights.sum() - rows.unit_sums(weights))[rows.unit]
        )

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        slopes, cuts = np.split(coef, [1 - self.count], axis=1)
        eta, found = slopes @ self.rows.x.T, np.empty((len(coef), *self.shape))
        of_link = np.array([candidate.levels[0] for candidate in candidates])
        for level in np.unique(of_link).tolist():
            chosen = of_link == level
            found[chosen] = LINKS[self.links[level]].probabilities(cuts[chosen, :, None] - eta[chosen, None])
        return found

    def gradient(self, candidate: Candidate, coef: Array, weights: Array) -> Array:
        """Each cut point takes probability from the level above it to the one below, at the density of its bound."""
        slopes, cuts = np.split(coef, [1 - self.count])
        density = np.exp(LINKS[self.links[candidate.levels[0]]].shape(cuts[:, None] - self.rows.x @ slopes)[0])
        x, found = np.column_stack([-self.rows.x, np.ones(len(self.rows))]), np.zeros((self.count, len(coef)))
        for levels, sign in ((slice(None, -1), 1), (slice(1, None), -1)):
            sums = sign * (weights[levels] * density) @ x
            found[levels] += np.hstack([sums[:, :-1], np.diag(sums[:, -1])])
        return found
