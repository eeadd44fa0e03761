"""Rows that stand for several units each, as the cells of a table of counts do.

The cases of a cell are alike, so leaving out any one of them gives the same prediction and the same jackknife step. A
cell of n cases is therefore cut into at most three rows: one with a single case, and two that share the other n - 1.
Every fit weighs a row by its cases, and leaves out each row in turn as it always does. The result for the single case
then stands for the whole cell. The others are in two rows, and not in one, so that none has a leverage near 1.

A statsmodels model brings its own ``freq_weights``, and its estimator ``CountsCases`` instead.
"""

from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import Fits
from macv_sm._core.rows import Rows
from macv_sm._support import Array
from macv_sm.exceptions import LimitError

MOST_PARTS = 3
_MOST_ROWS_TO_REFIT = 600
# A Poisson variable with mean 1 is above this with a probability of 1e-15.
_MOST_DRAWS_OF_A_CASE = 16
# NumPy's limit for hypergeometric draws.
_MOST_TO_SPLIT = 10**9 - 1


@runtime_checkable
class CountsCases(Protocol):
    """An estimator that leaves out one case of a row at a time."""

    @property
    def frequencies(self) -> Array | None:
        """Each row's number of cases, which its weight includes; None if the rows are the units."""

    @property
    def is_a_table(self) -> bool:
        """Whether rows of several cases share their columns and differ in the response, so that none can be held out
        whole without distorting the others."""


def in_parts(counts: Array) -> tuple[Array, Array]:
    """Cut cells with these whole ``counts`` into rows. It returns each row's cell, and its number of cases."""
    sizes = np.column_stack([np.minimum(counts, 1), counts // 2, (counts - 1) // 2])
    cells, parts = np.nonzero(sizes > 0)
    return cells, sizes[cells, parts].astype(float)


def is_cheap_to_refit(rows: Rows) -> bool:
    """Whether this is a table so short that exact refits cost little more than SEAL.

    They are worth having, as the guard's tolerance is absolute, and so is loose for a few events among millions.
    """
    return rows.cases is not None and len(rows) <= _MOST_ROWS_TO_REFIT


def by_single_cases(fits: Fits, rows: Rows) -> None:
    """Give each row of several cases the leave-out results of its cell's single case."""
    assert fits.leave_out is not None
    single = rows.single_case
    fits.leave_out = fits.leave_out[:, single]
    fits.unscored = None if fits.unscored is None else fits.unscored[single]
    fits.gaps = [
        (position, row, reason)
        for position, unit, reason in fits.gaps
        for row in range(*np.searchsorted(single, [unit, unit + 1]))
    ]


def _cells(rows: Rows) -> tuple[Array, Array]:
    """The rows of single cases, and how many cases each stands for, in an order that only the data set."""
    represented, units = rows.cases_represented, rows.canonical_units()
    units = units[np.argsort(represented[units], kind="stable")]
    units = units[represented[units] > 0]
    return units, represented[units].astype(np.int64)


def _with_cells(estimator: Estimator, cells: Array, counts: Array, copies: Array) -> Estimator:
    """A sample with ``counts`` cases like each of the rows ``cells``, of which each was drawn ``copies`` times."""
    source, cases = in_parts(counts)
    taken = estimator.take(cells[source])
    rows = replace(taken.rows, unit=np.arange(len(cases)), cases=cases, counts=cases * copies[source])
    return replace(taken, rows=rows)


def resampled_cases(estimator: Estimator, rng: np.random.Generator, least: float) -> Estimator:
    """The Poisson bootstrap of the cases: each is drawn a Poisson number of times, with mean 1, or ``least`` for 0.

    The cases of a cell that were drawn equally often form a new cell, so the copies of a case are left out together.
    """
    from scipy.stats import poisson

    cells, counts = _cells(estimator.rows)
    times = np.arange(_MOST_DRAWS_OF_A_CASE + 1)
    drawn, copies = rng.multinomial(counts, poisson.pmf(times, 1.0)), np.maximum(times, least)
    drawn[:, copies == 0] = 0
    return _with_cells(estimator, np.repeat(cells, len(times)), drawn.ravel(), np.tile(copies, len(cells)))


def split_cases(estimator: Estimator, held_out: int, rng: np.random.Generator) -> tuple[Estimator, Array, Array]:
    """Draw ``held_out`` cases without replacement. It returns the same sample in other rows, and of those the ones
    that have the other cases and the ones that have these."""
    cells, counts = _cells(estimator.rows)
    if counts.sum() > _MOST_TO_SPLIT:
        raise LimitError(f"A test set can be drawn from at most {_MOST_TO_SPLIT:,} cases, not {counts.sum():,}.")
    tested = rng.multivariate_hypergeometric(counts, held_out)
    both = _with_cells(estimator, np.tile(cells, 2), np.append(counts - tested, tested), np.ones(2 * len(cells)))
    train, test = np.split(np.arange(len(both.rows)), [len(in_parts(counts - tested)[0])])
    return both, train, test


def fold_cases(estimator: Estimator, folds: int, rng: np.random.Generator) -> tuple[Estimator, Array]:
    """Put each case in a random fold. It returns the same sample in other rows, and the fold of each of those."""
    cells, counts = _cells(estimator.rows)
    drawn = rng.multinomial(counts, np.full(folds, 1 / folds)).T.ravel()
    return _with_cells(estimator, np.tile(cells, folds), drawn, np.ones(len(drawn))), in_parts(drawn)[0] // len(cells)
