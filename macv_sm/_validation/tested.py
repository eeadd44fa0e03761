"""``Tested``: predictions beside what was observed, and the design from which their measures get their errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from macv_sm._core.deletion.covariance import combined, with_cells
from macv_sm._core.deletion.dependence import time_blocks
from macv_sm._core.strata import Strata
from macv_sm._study.study import Outcome
from macv_sm._support import Array, counted, warn
from macv_sm._validation.measures import LinkName, linked
from macv_sm.exceptions import DataWarning, InputError

LINKS: dict[Outcome, LinkName] = {
    "mean": "identity",
    "quantile": "identity",
    "count": "log",
    "risk": "logit",
    "choice": "logit",
    "survival": "logit",
    "nominal": "logit",
    "ordinal": "logit",
}


def prognostic_index(predictions: Array, outcome: Outcome) -> Array:
    """Return what orders the rows: the predictions on their link's scale or, if ordinal, the expected level."""
    if outcome == "ordinal":
        return (np.arange(len(predictions)) @ predictions)[None]
    return linked(predictions, LINKS[outcome])


@dataclass(frozen=True)
class Tested:
    """``predictions`` is (levels or times, rows), and has one line for any other ``outcome``.

    ``index`` is their prognostic index, and ``ranks`` is what measures of discrimination compare. ``ways`` has the
    rows' clusters. A cluster stands for a number of ``copies`` if it is one row of a table of counts.
    ``further`` has the events of a survival time, or the sets of a choice. Where each row also helped to predict the
    others, ``by_fold`` has the predictions of every fold's average for all the rows.
    """

    outcome: Outcome
    y: Array
    predictions: Array
    index: Array
    ranks: Array
    weights: Array
    ways: Array
    copies: Array
    further: Array
    strata: Strata | None = None
    by_fold: Array | None = None

    def under_each_fold(self) -> Iterator[Self]:
        for found in () if self.by_fold is None else self.by_fold:
            predictions = np.where(np.isfinite(found), found, self.predictions)
            index = prognostic_index(predictions, self.outcome)
            yield replace(self, predictions=predictions, index=index, ranks=index.round(9), by_fold=None)

    def take(self, rows: Array) -> Self:
        taken: dict[str, Any] = {k: v[..., rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **taken)

    def complete(self, reason: str) -> Self:
        """Return the rows that have all their values. The ``reason`` says why others may not."""
        is_whole = np.isfinite(np.vstack([self.y, self.predictions, self.weights, self.further])).all(axis=0)
        is_whole &= (self.ways >= 0).all(axis=0)
        found = self.take(np.flatnonzero(is_whole & (self.weights > 0)))
        if any(len(np.unique(way)) < 2 for way in found.ways):
            lost = "" if is_whole.all() else f" Of {counted(len(is_whole), 'row')}, {(~is_whole).sum():,} {reason}."
            raise InputError(f"The measures need at least two units or clusters to test on.{lost}")
        if not is_whole.all():
            warn(
                f"The measures leave out {(~is_whole).sum():,} of {len(is_whole):,} rows, which {reason}.", DataWarning
            )
        return found

    def in_blocks_of(self, times: Array, beside_clusters: bool) -> Self:
        """Return the rows with blocks of their ``times`` as the clusters, or as a second way of clustering."""
        blocks = np.full(len(times), -1)
        blocks[times >= 0] = time_blocks(np.unique(times[times >= 0], return_inverse=True)[1])
        if not beside_clusters:
            return replace(self, ways=blocks[None])
        has_room = len(self.ways) == 1 and blocks.max() > 0 and self.strata is None
        return replace(self, ways=np.vstack([self.ways, blocks])) if has_room else self

    def by_trial(self) -> Self:
        """Return the same data with the events and the other trials of a proportion in rows of their own."""
        shares = np.append(self.y, 1 - self.y)
        both = self.take(np.flatnonzero(shares) % len(self.y))
        return replace(both, y=1.0 * (np.flatnonzero(shares) < len(self.y)), weights=both.weights * shares[shares != 0])

    def error(self, influence: Array) -> tuple[float, float]:
        """Return a measure's standard error and its degrees of freedom.

        A cluster's influence is divided by the share of the weight that is left without it. For a mean, that gives the
        delete-a-cluster jackknife exactly.
        """
        if (strata := self.strata) is not None:
            totals = np.bincount(self.ways[0], influence, len(strata.of_cluster))
            return np.sqrt(strata.covariance(strata.changes(totals[:, None])).item()), strata.df
        variances, counts = [], []
        for way in with_cells(list(self.ways)):
            _, first, clusters = np.unique(way, return_index=True, return_inverse=True)
            copies, shares = self.copies[first], self.weights / self.weights.sum()
            steps = np.bincount(clusters, influence) / (copies - np.bincount(clusters, shares))
            counts.append(copies.sum())
            variances.append(np.array([[copies @ steps**2 * (1 - 1 / counts[-1])]]))
        return np.sqrt(combined(variances).item()), min(counts) - 1
