"""Candidate sets that the data choose: by screening terms, or by growing the set where it helps."""

from collections.abc import Iterator, Sequence

import numpy as np

from macv_sm._core.bases import added_span
from macv_sm._core.candidates import Axis, Candidate, settled
from macv_sm._core.rows import Rows
from macv_sm._core.terms import Subset, TermSpace
from macv_sm._weights.problem import WeightProblem
from macv_sm._weights.solve import Solution

_RUNNERS_UP = 8
_PATIENCE = 2


def screened(space: TermSpace, rows: Rows) -> list[Subset]:
    """Nested candidates that add terms by their association with y, up to n / log n columns.

    The association is the p-value of the term's F test beside the kept terms, by least squares. Categories without
    an order are a response each, and their tests are pooled as in Pillai's.
    """
    from scipy.special import betainc

    root = rows.root_weights
    kept = rows.x[:, list(space.columns(tuple(sorted(space.kept))))]
    base = added_span(np.column_stack([kept, *([] if rows.offset is None else [rows.offset])]) * root[:, None])
    responses = rows.y[:, None] == np.unique(rows.y)[1:] if rows.is_nominal else rows.y[:, None]
    residual = responses * root[:, None] - base @ (base.T @ (responses * root[:, None]))
    if (count := responses.shape[1]) > 1:
        residual = added_span(residual)
    keys = {}
    for term in space.optional:
        values = rows.x[:, list(space.columns(tuple(sorted(space.kept | space.margins[term] | {term}))))]
        added = added_span(values * root[:, None], base)
        share = min(float(((added.T @ residual) ** 2).sum() / (residual**2).sum()), 1.0)
        spare = max(len(rows) - base.shape[1] - added.shape[1], 1)
        rank = max(1, min(count, added.shape[1]))  # Pillai's trace is at most this
        degrees = rank * max(spare - count + rank, 1) / 2, count * added.shape[1] / 2
        keys[term] = (betainc(*degrees, max(1 - share * count / rank, 0.0)) if added.shape[1] else 2.0, -share)

    most = kept.shape[1] + max(2, int(len(rows) / np.log(len(rows) + 1) / count))
    current = space.kept
    subsets = [tuple(sorted(current))] if current else []
    for term in sorted(keys, key=keys.__getitem__):
        grown = current | space.margins[term] | {term}
        if grown != current and keys[term][0] < 2 and space.admits(grown):
            if len(space.columns(tuple(sorted(grown)))) > most and subsets:
                break
            current = grown
            subsets.append(tuple(sorted(current)))
    return subsets or seeds(space)


def seeds(space: TermSpace) -> list[Subset]:
    """Where a search starts: the kept terms, alone and with each other term."""
    start = tuple(sorted(space.kept))
    return [*([start] if start else []), *_neighbours(space, start)]


def _neighbours(space: TermSpace, subset: Subset) -> Iterator[Subset]:
    """Subsets with one term more (with its margins) or one fewer."""
    members = frozenset(subset)
    for term in space.optional:
        other = members - {term} if term in members else members | space.margins[term] | {term}
        if space.admits(other):
            yield tuple(sorted(other))


class Search:
    """Proposes the neighbours of the weighted candidates, and of those priced next best.

    A new candidate gets weight only if the criterion's gradient along it is negative. The search ends
    after rounds in which none does.
    """

    def __init__(self, space: TermSpace, axes: Sequence[Axis]) -> None:
        self.space, self.axes = space, axes
        self.expanded: set[int] = set()
        self.best, self.idle = np.inf, 0

    def next(self, candidates: list[Candidate], problem: WeightProblem, solution: Solution) -> dict[Candidate, int]:
        """The new candidates, each with the position of a neighbour."""
        self.idle = 0 if solution.criterion < self.best - 1e-5 * solution.size else self.idle + 1
        self.best = min(self.best, solution.criterion)
        if self.idle > _PATIENCE:
            return {}
        prices = problem.price(solution.slope)
        waiting = [position for position in np.argsort(prices, kind="stable").tolist() if position not in self.expanded]
        parents = [position for position in waiting if solution.weights[position] > 0]
        if self.idle or not parents:
            parents += [
                position for position in waiting if solution.weights[position] == 0 and prices[position] < np.inf
            ][:_RUNNERS_UP]
        self.expanded.update(parents)
        known = set(candidates)
        return {other: parent for parent in parents for other in self._around(candidates[parent]) if other not in known}

    def _around(self, parent: Candidate) -> Iterator[Candidate]:
        """The candidates that differ from ``parent`` on one axis, or by one term."""
        for k, axis in enumerate(self.axes):
            for level in range(len(axis.levels)):
                levels = (*parent.levels[:k], level, *parent.levels[k + 1 :])
                yield parent._replace(levels=settled(self.axes, parent.columns, levels))
        for subset in _neighbours(self.space, parent.terms):
            columns = self.space.columns(subset)
            yield Candidate(subset, columns, settled(self.axes, columns, parent.levels))
