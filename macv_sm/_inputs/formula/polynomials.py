"""``poly(x, degree)`` as in R: orthogonal polynomials that are learnt from the training rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from macv_sm._checks import whole_number
from macv_sm._support import Array
from macv_sm.exceptions import FormulaError


class Polynomials:
    """A stateful transform. Over the training rows its columns have length 1, and are orthogonal to the constant.

    They follow Stieltjes's recurrence, b[k] p[k+1] = (x - a[k]) p[k] - b[k-1] p[k-1], where a[k] is the sum of
    x p[k]^2 and b[k] makes the length 1. New rows use the same a and b. With ``raw`` the columns are plain powers.
    """

    def memorize_chunk(self, x: ArrayLike, *others: Any, degree: int = 1, raw: bool = False) -> None:
        """As in R, one number after ``x`` is the degree."""
        degree = others[0] if others else degree
        if np.ndim(x) != 1 or np.ndim(degree) or len(others) > 1:
            raise FormulaError("poly() takes one variable and its degree. For two, write poly(x, 2) * poly(z, 2).")
        if not isinstance(raw, bool | np.bool_):
            raise FormulaError(f"In poly(), raw must be True or False, not {raw!r}.")
        self.degree = whole_number(degree, "degree", 1)
        if raw:
            return
        values = np.asarray(x, dtype=float)
        if self.degree >= (distinct := len(np.unique(values))):
            raise FormulaError(
                f"poly() of degree {degree} needs {degree + 1} distinct values, but its variable has {distinct}."
            )
        # The polynomials do not depend on the origin and units of x, and rounding errors are least in these.
        self.centre, self.unit, self.constant = values.mean(), np.ptp(values), 1 / np.sqrt(len(values))
        values = (values - self.centre) / self.unit
        self.recurrence: list[tuple[float, float]] = []
        earlier, latest, length = np.zeros(len(values)), np.full(len(values), self.constant), 0.0
        for _ in range(self.degree):
            shift = float(values @ latest**2)
            following = (values - shift) * latest - length * earlier
            length = float(np.linalg.norm(following))
            earlier, latest = latest, following / length
            self.recurrence.append((shift, length))

    def memorize_finish(self) -> None:
        """patsy calls this after the last chunk. A table comes in one chunk, so nothing is left to do."""

    def transform(self, x: ArrayLike, *others: Any, degree: int = 1, raw: bool = False) -> Array:
        values = np.asarray(x, dtype=float)
        if raw:
            return values[:, None] ** np.arange(1, self.degree + 1)
        values = (values - self.centre) / self.unit
        columns, previous_length = [np.zeros(len(values)), np.full(len(values), self.constant)], 0.0
        for shift, length in self.recurrence:
            columns.append(((values - shift) * columns[-1] - previous_length * columns[-2]) / length)
            previous_length = length
        return np.column_stack(columns[2:])
