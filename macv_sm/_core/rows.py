"""The sample as arrays, sorted so that each unit's rows are adjacent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from macv_sm._core.levels import only_events, sides_of, within_one_unit
from macv_sm._core.strata import Strata
from macv_sm._support import Array

# The fields that a fit reads of each row, in the order in which ``canonical_units`` hashes them.
_ROW_DATA = ("x", "y", "offset", "weights", "counts", "wave", "traits", "absorbed", "further")


class Factors(NamedTuple):
    """The formula's categorical main effects: each row's ``levels``, (rows, factors), and each one's ``columns``."""

    levels: Array
    columns: tuple[frozenset[int], ...]

    def among(self, columns: Sequence[int]) -> Array:
        return self.levels[:, [not places.isdisjoint(columns) for places in self.columns]]


@dataclass(frozen=True)
class Rows:
    """``x`` is the full design, and ``magnitude`` their sizes before centring.

    ``unit`` numbers the units from 0 without gaps. ``weights`` are inverse variances; ``counts`` say how
    often a bootstrap drew the row's unit. ``wave`` is the position of the row's time among all times.
    ``traits`` are any other columns that a fit reads, which only ``canonical_units`` needs.
    ``cluster`` numbers the rows' clusters for a covariance, where those were given. Each holds whole units, and
    in a survey they lie in ``strata``.
    ``absorbed`` (rows, factors) numbers the levels of all absorbed factors in one sequence. ``ends`` is the range of
    the response, which ``is_nominal`` if it only numbers categories that have no order. In a subsample, ``origin`` has
    each row's place in the whole sample. Of new rows, ``is_zero`` masks any whose count is 0 with certainty.
    ``further``, (rows, columns), has any other columns of the response, such as whether it is censored.

    In a table of counts, a row stands for a number of ``cases`` that are alike, as ``cases.py`` describes. Its
    ``counts`` are then that number, times how often a bootstrap drew each of those cases.
    """

    y: Array
    x: Array
    unit: Array
    magnitude: Array
    offset: Array | None = None
    weights: Array | None = None
    counts: Array | None = None
    wave: Array | None = None
    traits: Array | None = None
    cluster: Array | None = None
    factors: Factors | None = None
    absorbed: Array | None = None
    ends: tuple[float, float] = (-np.inf, np.inf)
    origin: Array | None = None
    is_nominal: bool = False
    is_zero: Array | None = None
    cases: Array | None = None
    further: Array | None = None
    strata: Strata | None = None

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the response."""
        if self.cases is None:
            return float(np.std(self.y))
        return float(np.sqrt(np.cov(self.y, aweights=self.cases, ddof=0)))

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.unit)

    @cached_property
    def starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @property
    def n_units(self) -> int:
        return len(self.sizes)

    @property
    def units_are_cases(self) -> bool:
        """Whether a row stands for several units. Once the rows are gathered in clusters, those are the units."""
        return self.cases is not None and self.cluster is None and self.n_units == len(self)

    @property
    def total_units(self) -> int:
        """The number of units, counting each case of a row."""
        return int(self.cases_represented.sum())

    @cached_property
    def single_case(self) -> Array:
        """For each row, the one that has a single case of its cell. That is the last such row up to itself."""
        return np.maximum.accumulate(np.where(self.cases == 1, np.arange(len(self)), 0))

    @property
    def cases_represented(self) -> Array:
        """How many cases each unit's absence stands for. That of a row of several cases stands for none."""
        return np.bincount(self.single_case, self.cases, len(self)) if self.units_are_cases else np.ones(self.n_units)

    @property
    def criterion_weights(self) -> Array:
        """The weight in the criterion of the predictions that are made without each unit."""
        if self.units_are_cases:
            return np.bincount(self.single_case, self.total_weights, len(self))
        return self.unit_sums(self.weights_or_ones)

    def case_scaled(self, unit_scores: Array) -> Array:
        """Scale each unit's score, along the first axis, so that their squares add up as those of the cases do.

        A row of n cases has n times the score s of each, so its square is n^2 s^2 where the cases give n s^2.
        """
        if self.cases is None or not self.units_are_cases:
            return unit_scores
        return unit_scores / np.sqrt(self.cases)[:, None]

    @property
    def total(self) -> float:
        """The number of rows, counting a bootstrap's copies and the cases of a table."""
        return len(self) if self.counts is None else float(self.counts.sum())

    @property
    def total_weights(self) -> Array | None:
        if self.counts is None:
            return self.weights
        return self.counts if self.weights is None else self.counts * self.weights

    @property
    def weights_or_ones(self) -> Array:
        weights = self.total_weights
        return np.ones(len(self)) if weights is None else weights

    @property
    def root_weights(self) -> Array:
        return np.ones(len(self)) if self.total_weights is None else np.sqrt(self.total_weights)

    @property
    def offset_or_zero(self) -> Array | float:
        return 0.0 if self.offset is None else self.offset

    @property
    def places(self) -> Array:
        return np.arange(len(self)) if self.origin is None else self.origin

    @property
    def are_counts(self) -> bool:
        """Whether the response is bounded on one side only, by 0."""
        return self.ends == (0, np.inf)

    @property
    def sides(self) -> Array:
        return sides_of(self.y, self.ends)

    def lone_events(self, levels: Array) -> Array:
        """A mask of the rows whose level of a factor has other units, but an infinite effect without theirs."""
        if not self.is_nominal:
            return only_events(levels, self.unit, self.sides)
        return within_one_unit(levels * int(self.y.max() + 1) + self.y.astype(int), self.unit) & ~within_one_unit(
            levels, self.unit
        )

    @property
    def visit(self) -> Array:
        """Each row's position within its unit."""
        return np.arange(len(self)) - self.starts[self.unit]

    def share_a_unit(self, train: Array, test: Array) -> bool:
        return bool(np.isin(self.unit[test], self.unit[train]).any())

    def of_unit(self, unit: int) -> slice:
        return slice(self.starts[unit], self.starts[unit + 1])

    def of_units(self, units: Array) -> Array:
        chosen = np.zeros(self.n_units, dtype=bool)
        chosen[units] = True
        return np.flatnonzero(chosen[self.unit])

    def unit_sums(self, values: Array) -> Array:
        """Sums over each unit's rows, along the first axis."""
        return values if self.n_units == len(self) else np.add.reduceat(values, self.starts[:-1], axis=0)

    def cluster_sums(self, of_units: Array) -> Array:
        """Sums over each cluster's units, along the first axis."""
        if self.cluster is None:
            return of_units
        sums = np.zeros((self.cluster.max() + 1, *of_units.shape[1:]))
        np.add.at(sums, self.cluster[self.starts[:-1]], of_units)
        return sums

    @property
    def _data(self) -> dict[str, Any]:
        return {name: values for name in _ROW_DATA if (values := getattr(self, name)) is not None}

    def take(self, rows: Array, counts: Array | None = None) -> "Rows":
        """The ascending ``rows``, with new bootstrap ``counts`` if given."""
        data = {name: values[rows] for name, values in self._data.items()}
        cases = None if self.cases is None else self.cases[rows]
        if counts is not None:
            data["counts"] = (counts if cases is None else counts * cases).astype(float)
        unit = (np.cumsum(np.bincount(self.unit[rows]) > 0) - 1)[self.unit[rows]]
        factors = self.factors and self.factors._replace(levels=self.factors.levels[rows])
        return replace(
            self, **data, unit=unit, cluster=None, strata=None, factors=factors, origin=self.places[rows], cases=cases
        )

    def with_copies(self) -> tuple[Array, Array]:
        """Row numbers with each row repeated by its count, and an id for each copy of a unit."""
        if self.counts is None:
            return np.arange(len(self)), self.unit
        counts = self.counts.astype(int)
        rows = np.repeat(np.arange(len(self)), counts)
        copy = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        ids = np.unique(self.unit[rows] * counts.max() + copy, return_inverse=True)[1]
        order = np.argsort(ids, kind="stable")
        return rows[order], ids[order]

    def canonical_units(self) -> Array:
        """The units in an order set by their data, so that a seed gives one draw whatever the row order or labels.

        Units that still tie have the same rows, so it does not matter which comes first.
        """
        return self._canonical_units

    @cached_property
    def _canonical_units(self) -> Array:
        values = _rounded(np.column_stack([self.x[:, :32], self.y]))
        extremes = [ufunc.reduceat(values, self.starts[:-1], axis=0) for ufunc in (np.minimum, np.maximum)]
        # A cluster of a table of counts takes the place that it would have with a row for each case.
        sizes = self.sizes if self.cases is None or self.units_are_cases else self.unit_sums(self.cases)
        keys = np.column_stack([sizes, np.stack(extremes, axis=2).reshape(self.n_units, -1)])
        order = np.lexsort(keys.T[::-1])
        if np.diff(keys[order], axis=0).any(axis=1).all():
            return order
        of_row = _fingerprints(_rounded(np.column_stack(list(self._data.values()))))
        in_sequence = of_row * (2 * self.visit.astype(np.uint64) + 1)
        return np.lexsort([self.unit_sums(in_sequence), self.unit_sums(of_row), *keys.T[::-1]])


def rows_in_runs(starts: Array, sizes: Array) -> Array:
    """The numbers of the rows in runs with these ``starts`` and ``sizes``, one run after another."""
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def _rounded(columns: Array) -> Array:
    """Drop the last digits, which depend on the order of a sum."""
    size = np.abs(columns).max(axis=0)
    return np.round(columns / np.where(size > 0, size, 1) * 1e10)


def _fingerprints(columns: Array) -> Array:
    """A hash of each row's ranks, which no change of units alters."""
    total = np.zeros(len(columns), dtype=np.uint64)
    for column in columns.T:
        total = (total + np.unique(column, return_inverse=True)[1].astype(np.uint64) + 1) * np.uint64(
            0x9E3779B97F4A7C15
        )
        total ^= total >> np.uint64(29)
    return total
