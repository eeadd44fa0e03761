"""A search of all subsets by column generation, which adds candidates where that lowers the criterion C(w).

A candidate's price is dC / dw at the current weights, and it can gain weight only if that is below the weighted ones'.
A price needs a fit, so only neighbours are priced, and the result need not be the optimum over all subsets.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from macv_sm._core.candidates.candidate import Axis, Candidate, settled
from macv_sm._core.candidates.terms import Subset, TermSpace
from macv_sm._weights.problem import WeightProblem
from macv_sm._weights.solve import Solution

# Empirical: how many candidates without weight are expanded when a round gains nothing, and how many such rounds pass.
_RUNNERS_UP = 8
_PATIENCE = 2


def seeds(space: TermSpace) -> list[Subset]:
    """Return where a search starts: the kept terms, alone and with each other term."""
    start = tuple(sorted(space.kept))
    return [*([start] if space.has_enough(start) else []), *_neighbours(space, start)]


def _neighbours(space: TermSpace, subset: Subset) -> Iterator[Subset]:
    """Yield the subsets with one term more (with its margins) or one fewer."""
    members = frozenset(subset)
    for term in space.optional:
        other = members - {term} if term in members else members | space.margins[term] | {term}
        if space.admits(other):
            yield tuple(sorted(other))


class Search:
    """Proposes the neighbours of the weighted candidates, and of those priced next best, until no round gains."""

    def __init__(self, space: TermSpace, axes: Sequence[Axis]) -> None:
        self.space, self.axes = space, axes
        self.expanded: set[int] = set()
        self.best, self.idle = np.inf, 0

    def next(self, candidates: list[Candidate], problem: WeightProblem, solution: Solution) -> dict[Candidate, int]:
        """Return the new candidates, each with the position of a neighbour."""
        self.idle = 0 if solution.criterion < self.best - 1e-5 * solution.size else self.idle + 1
        self.best = min(self.best, solution.criterion)
        if self.idle > _PATIENCE:
            return {}
        prices = problem.price(solution.slope)
        waiting = [position for position in np.argsort(prices, kind="stable").tolist() if position not in self.expanded]
        # Those with weight all have one price, so that rounding would decide their order.
        parents = sorted(position for position in waiting if solution.weights[position] > 0)
        if self.idle or not parents:
            parents += [
                position for position in waiting if solution.weights[position] == 0 and prices[position] < np.inf
            ][:_RUNNERS_UP]
        self.expanded.update(parents)
        known = set(candidates)
        return {other: parent for parent in parents for other in self._around(candidates[parent]) if other not in known}

    def _around(self, parent: Candidate) -> Iterator[Candidate]:
        """Yield the candidates that differ from ``parent`` on one axis, or by one term."""
        for k, axis in enumerate(self.axes):
            for level in range(len(axis.levels)):
                levels = (*parent.levels[:k], level, *parent.levels[k + 1 :])
                yield parent._replace(levels=settled(self.axes, parent.columns, levels))
        for subset in _neighbours(self.space, parent.terms):
            yield parent.with_terms(subset, self.space.columns(subset), self.axes)
