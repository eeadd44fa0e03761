"""Correlation structures as moment estimators on the products of Pearson residuals, with exact leave-out.

Each structure puts the cells (j, k) of the matrix into classes. A class has the estimate mean(r_j r_k) / scale, over
the pairs of visits in its cells, and AR(1) raises that of lag 1 to each lag. Leaving a subject out subtracts its sums.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from macv_sm._checks import choose
from macv_sm._core.bases import orthonormal_bases
from macv_sm._core.candidates.candidate import Axis, Candidate
from macv_sm._core.deletion.covariance import sandwich
from macv_sm._core.deletion.steps import Steps, identified, newton_steps
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import NOT_POSITIVE_DEFINITE, FitFailed, Fits
from macv_sm._core.rows import Rows
from macv_sm._families.mean import MeanModel
from macv_sm._families.structures import SYNONYMS
from macv_sm._support import Array
from macv_sm._types import StructureOption
from macv_sm.exceptions import FitError, InputTypeError

NAMES = ("independence", "exchangeable", "ar1", "toeplitz", "banded", "unstructured")
UNSEEN = "no subject has a pair of visits that it needs"
# Empirical: past this leverage in the mean model, the jackknife refits a subject.
_MUCH_LEVERAGE = 0.05


def structure_name(given: StructureOption) -> str:
    """Return a name in ``NAMES``, or 'banded(k)' for a band of k lags."""
    if not isinstance(given, str):
        name = type(given).__name__.lower()
        if not type(given).__module__.startswith("statsmodels."):
            raise InputTypeError(f"`cov_struct` must hold names or statsmodels' own structures, not {given!r}.")
        given = f"banded({given.max_lag})" if name == "stationary" else name
    key = given.strip().lower()
    return key if re.fullmatch(r"banded\([1-9]\d*\)", key) else choose(SYNONYMS.get(key, key), NAMES, "cov_struct")


def widest_name(names: Sequence[str]) -> str:
    """Return the least structure of which all these are special cases."""
    kinds = set(names) - {"independence"}
    if len(kinds) < 2:
        return next(iter(kinds), "independence")
    if all(name.startswith("banded") for name in kinds):
        return max(sorted(kinds), key=lambda name: int(name[7:-1] or 1))
    return "unstructured" if "unstructured" in kinds else "toeplitz"


def to_matrix(cells: Array, waves: int) -> Array:
    matrix = np.eye(waves)
    upper = np.triu_indices(waves, 1)
    matrix[upper] = matrix.T[upper] = cells
    return matrix


@dataclass(frozen=True)
class Pattern:
    """For each cell: the class whose mean it informs and the one it reads (-1 for none), and to what power."""

    informs: Array
    reads: Array
    power: Array

    @classmethod
    def of(cls, name: str, waves: int) -> Self:
        first, second = np.triu_indices(waves, 1)
        lag = second - first
        if name == "ar1":
            return cls(np.where(lag == 1, 0, -1), np.zeros_like(lag), lag)
        if name.startswith("banded"):
            classes = np.where(lag <= int(name[7:-1] or 1), lag - 1, -1)
        else:
            whole = {"independence": 0 * lag - 1, "exchangeable": 0 * lag, "toeplitz": lag - 1}
            classes = whole.get(name, np.arange(len(lag)))
        return cls(classes, classes, np.ones_like(lag))

    @property
    def size(self) -> int:
        return int(self.reads.max()) + 1


@dataclass(frozen=True)
class Correlations(Estimator):
    """Rows are pairs of visits: ``rows.wave`` is the pair's cell, and ``pairs`` its two rows in the mean model.

    ``hosts`` gives for each subject of the mean model the one with which it is deleted or drawn.
    """

    names: tuple[str, ...]
    waves: int
    cell_names: list[str]
    mean: MeanModel
    pairs: Array
    hosts: Array

    ties_rows = True

    @property
    def extra_names(self) -> list[str]:
        return self.cell_names

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis("cov_struct", self.names),)

    def name_of(self, candidate: Candidate) -> str:
        """The level after the last is the encompassing structure."""
        return self.names[candidate.levels[0]] if candidate.levels[0] < len(self.names) else widest_name(self.names)

    def _pattern(self, candidate: Candidate) -> Pattern:
        return Pattern.of(self.name_of(candidate), self.waves)

    @property
    def cells(self) -> Array:
        return np.asarray(self.rows.wave)

    def _by_unit(self, pattern: Pattern, values: Array) -> Array:
        """Return each unit's sum by class. A last, spare class takes the values of no class."""
        rows, width = self.rows, pattern.size + 1
        place = rows.unit * width + pattern.informs[self.cells] % width
        return np.bincount(place, values, rows.n_units * width).reshape(-1, width)

    def _sums(self, pattern: Pattern) -> tuple[Array, Array]:
        """Return each unit's sum and count of products by class."""
        counts = np.ones(len(self.rows)) if self.rows.counts is None else self.rows.counts
        return self._by_unit(pattern, self.rows.y * counts), self._by_unit(pattern, counts)

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        fits, unit, cells = self.blank_fits(len(candidates), leave_out), self.rows.unit, self.cells
        for position, candidate in enumerate(candidates):
            pattern = self._pattern(candidate)
            sums, seen = self._sums(pattern)
            means = sums.sum(axis=0) / seen.sum(axis=0)
            fits.coef[position] = np.where(pattern.reads < 0, 0.0, means[pattern.reads] ** pattern.power)
            fits.record("n_params", position, pattern.size)
            is_encompassing = candidate.levels[0] == len(self.names)  # each of its cells is sound, whatever the matrix
            if np.isnan(fits.coef[position]).any():
                fits.failures[position] = UNSEEN
            elif not is_encompassing and np.linalg.eigvalsh(to_matrix(fits.coef[position], self.waves))[0] <= 1e-8:
                fits.failures[position] = NOT_POSITIVE_DEFINITE
            elif fits.leave_out is not None:
                reads = pattern.reads[cells]
                others = seen.sum(axis=0)[reads] - seen[unit, reads]
                values = ((sums.sum(axis=0)[reads] - sums[unit, reads]) / others) ** pattern.power[cells]
                fits.leave_out[position] = np.where(reads < 0, 0.0, values)
                alone = np.unique(unit[(reads >= 0) & (others == 0)])
                fits.gaps += [(position, subject, UNSEEN) for subject in alone.tolist()]
        return fits

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return coef[:, self.cells]

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """The sandwich over subjects, with the residuals taken as given."""
        pattern = self._pattern(candidate)
        sums, seen = self._sums(pattern)
        totals = np.maximum(seen.sum(axis=0), 1)
        means = sums.sum(axis=0) / totals
        slope = np.where(pattern.reads < 0, 0.0, pattern.power * means[pattern.reads] ** (pattern.power - 1))
        return sandwich(self.rows, ((sums - seen * means) / totals)[:, pattern.reads] * slope)

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        """The scale and the mean model are estimated again without each subject, as they move with the products.

        The scale is exact given the residuals. The others' residuals move to first order in the mean model's step,
        which is accurate unless the subject has much leverage there, and then it is refitted.
        """
        pattern, moves = self._pattern(candidate), ResidualChanges(self.mean, self._hosts_of_rows)
        first, second = self.pairs.T
        residual, slopes, unit = moves.residuals, moves.slopes, self.rows.unit
        products = residual[first] * residual[second]
        gradients = slopes[first] * residual[second, None] + slopes[second] * residual[first, None]
        classes, width = pattern.informs[self.cells] % (pattern.size + 1), pattern.size + 1
        by_class = np.column_stack([np.bincount(classes, column, width) for column in gradients.T])
        moved = products + np.einsum("nk,nk->n", gradients, moves.steps[unit])
        sums = np.bincount(classes, products, width) + moves.steps @ by_class.T - self._by_unit(pattern, moved)
        seen = self._sums(pattern)[1]
        means = sums / (seen.sum(axis=0) - seen) / moves.scales[:, None]
        steps = np.where(pattern.reads < 0, 0.0, means[:, pattern.reads] ** pattern.power) - coef
        return Steps(steps, np.isnan(steps).any(axis=1) | (moves.leverages > _MUCH_LEVERAGE))

    def refit(self, candidate: Candidate, start: Array, lost: Array | None) -> Array:
        """Refit, with the mean model on the remaining subjects alone, less any column that they do not identify."""
        everything, once = np.arange(len(self.rows)), np.ones(len(self.rows))
        remaining = self.mean.estimator.rows.take(np.flatnonzero(self._draws(everything, once)))
        mean = replace(self.mean, candidate=identified(remaining, self.mean.candidate)[0])
        try:
            renewed = replace(self, mean=mean).renewed(everything, once)
        except FitError:
            raise FitFailed("the mean model has no fit") from None
        return Estimator.refit(renewed, candidate, start, lost)

    def ranges(self, candidate: Candidate) -> dict[int, tuple[float, float]]:
        return dict.fromkeys(range(len(self.cell_names)), (-1.0, 1.0))

    def powers(self, candidate: Candidate) -> dict[int, int]:
        """Fisher's z suits only the exchangeable structure, whose products and scale come from the same visits."""
        name = self.name_of(candidate)
        return {} if name == "exchangeable" else dict(enumerate(Pattern.of(name, self.waves).power.tolist()))

    def predicted_parameters(self) -> Array:
        return self.cells

    def prediction_powers(self, candidate: Candidate) -> Array | float:
        powers = self.powers(candidate)
        return np.array(list(powers.values()))[self.cells] if powers else 0.0

    @property
    def _hosts_of_rows(self) -> Array:
        """Return, for each row of the mean model, the unit of this estimator with which it is deleted."""
        observed = self.mean.estimator.rows
        return np.searchsorted(np.flatnonzero(observed.sizes > 1), self.hosts)[observed.unit]

    @property
    def takes_fractions(self) -> bool:
        return self.mean.estimator.takes_fractions

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        return replace(super().take(rows, counts), pairs=self.pairs[rows])

    def _draws(self, rows: Array, counts: Array | None) -> Array:
        """Return how often each row of the mean model counts. Without ``counts``, subjects with one visit all stay."""
        observed = self.mean.estimator.rows
        drawn = (observed.sizes == 1).astype(float)
        drawn[observed.unit[self.pairs[rows, 0]]] = 1.0 if counts is None else counts
        return (drawn if counts is None else drawn[self.hosts])[observed.unit]

    def renewed(self, rows: Array, counts: Array | None = None) -> Self:
        chosen = np.flatnonzero(drawn := self._draws(rows, counts))
        residual, scale = self.mean.residuals(chosen, drawn[chosen])
        return replace(self, rows=replace(self.rows, y=residual[self.pairs].prod(axis=1) / scale))


class ResidualChanges:
    """The changes by one scoring step without each of the ``units``, which number the mean model's rows.

    Each row has its Pearson residual, with its ``slopes`` in the mean model's coordinates, (rows, coordinates). Each
    unit has its leverage, and the step of those coordinates and the scale when it is deleted.
    """

    def __init__(self, mean: MeanModel, units: Array) -> None:
        rows, family = mean.estimator.rows, mean.estimator.family
        q = orthonormal_bases(rows, [mean.candidate]).q
        eta = rows.x @ mean.estimator.refit(mean.candidate, np.zeros(0), None) + rows.offset_or_zero
        terms = family.rows.terms(eta, rows.y)
        residuals, slopes = terms.r[0], terms.r[1][:, None] * q
        z, triangle = np.linalg.qr(q * terms.a[0][:, None])
        order = np.argsort(units, kind="stable")
        grouped = Rows(rows.y[order], z[order], units[order], np.ones(z.shape[1]))
        steps = np.linalg.solve(triangle, newton_steps(grouped, z[order], residuals[order]).T).T
        # The sum of squares is taken to second order in the step, which is exact for a linear model.
        everyone = residuals @ residuals + np.einsum(
            "gk,gk->g", steps, 2 * residuals @ slopes + steps @ (slopes.T @ slopes)
        )
        deleted = np.bincount(units, (residuals + np.einsum("nk,nk->n", slopes, steps[units])) ** 2)
        self.scales = (everyone - deleted) / (len(rows) - grouped.sizes - q.shape[1])
        self.residuals, self.slopes, self.steps = residuals, slopes, steps
        self.leverages = np.bincount(units, np.einsum("nk,nk->n", z, z))


def hosts_of(observed: Rows) -> Array:
    """Return, for each subject, the one with which the jackknife deletes it and the bootstrap draws it.

    A subject with one visit has no pair, and so is no unit of the correlations, yet it adds to the variance of the
    scale. Such subjects are dealt out evenly among the others, in a shuffle that no order of the rows changes.
    """
    hosts, is_single = np.arange(observed.n_units), observed.sizes == 1
    if is_single.any():
        shuffled = np.random.default_rng(0).permutation(observed.canonical_units())
        singles = shuffled[is_single[shuffled]]
        hosts[singles] = np.resize(shuffled[~is_single[shuffled]], len(singles))
    return hosts
