"""Products with the candidates' predictions less a common centre, without a copy of a large matrix."""

from collections.abc import Iterator

import numpy as np

from macv_sm._support import Array
from macv_sm._weights.problem import WeightProblem

_LARGEST_HELD, _CHUNK = 1 << 24, 1 << 16


class Deviations:
    """The matrix D of the ``chosen`` candidates by rows. Centring keeps its products exact when y is far from 0."""

    def __init__(self, problem: WeightProblem, chosen: Array, centre: Array) -> None:
        self.problem, self.chosen, self.centre = problem, chosen, centre
        self._held = self._built(slice(None)) if len(chosen) * len(centre) <= _LARGEST_HELD else None

    def _built(self, which: Array | slice) -> Array:
        rows = self.problem.of(self.chosen[which])
        rows -= self.centre
        return rows

    def of(self, which: Array | slice) -> Array:
        return self._built(which) if self._held is None else self._held[which]

    def slices(self) -> Iterator[slice]:
        step = max(1, _CHUNK // len(self.centre))
        return (slice(start, start + step) for start in range(0, len(self.chosen), step))

    def times(self, per_row: Array) -> Array:
        """D v."""
        if self._held is not None:
            return self._held @ per_row
        return np.concatenate([self.of(part) @ per_row for part in self.slices()])

    def squares(self, per_row: Array) -> Array:
        """The diagonal of D diag(v) D'."""
        return np.concatenate([self.of(part) ** 2 @ per_row for part in self.slices()])

    def blend(self, shares: Array) -> Array:
        """D'w."""
        if self._held is not None:
            return shares @ self._held
        return sum((shares[part] @ self.of(part) for part in self.slices()), np.zeros(len(self.centre)))
