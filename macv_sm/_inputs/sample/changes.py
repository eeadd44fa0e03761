"""The training rows as they would be with some variables set to other values, and the offsets that move with them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.tables.columns import plain_column, rows_of
from macv_sm._inputs.tables.conforming import conformed
from macv_sm._support import Array, listing
from macv_sm.exceptions import InputError


class Move(NamedTuple):
    """Each row's change in a numeric variable, and in its logarithm."""

    name: str
    shift: Array
    log_shift: Array


class Changed(NamedTuple):
    """The full design, in the caller's order, the ``moves`` that an offset may follow, and the variables changed."""

    full_design: Array
    moves: tuple[Move, ...] = ()
    names: frozenset[str] = frozenset()


class Held(NamedTuple):
    """Variables that have one value in every row, with the encodings of the factors that read them."""

    columns: dict[str, pd.Series]
    encoded: dict[str, Array]
    moves: tuple[Move, ...]

    def changed(self, design: Design, encoded: Mapping[str, Array], *moves: Move) -> Changed:
        moved = [move.name for move in moves] or [name for code in encoded for name in design.factor(code).term.columns]
        full_design = design.with_encodings({**self.encoded, **encoded})
        return Changed(full_design, (*self.moves, *moves), frozenset([*self.columns, *moved]))


AS_OBSERVED = Held({}, {}, ())


def hold(design: Design, values: Mapping[str, Hashable], held: Held = AS_OBSERVED, like: int | None = None) -> Held:
    """``held``, with these variables set as well. A term of them alone is copied from a row ``like`` that."""
    first = np.zeros(len(design.sample.index), dtype=int)
    if like is None:
        fresh = {name: rows_of(plain_column(pd.Series([value], dtype=object)), first) for name, value in values.items()}
    else:
        fresh = {name: rows_of(design.columns[name], first + like) for name in values}
    columns, encoded = {**design.columns, **held.columns, **fresh}, dict(held.encoded)
    for code in design.codes:
        factor = design.factor(code)
        if like is not None and factor.term.columns.keys() == fresh.keys():
            encoded[code] = design.encoded(code)[first + like]
        elif not fresh.keys().isdisjoint(factor.term.columns):
            typed = {name: conformed(columns[name], seen, name) for name, seen in factor.term.columns.items()}
            value = factor.term(typed)
            if value.missing.any() and (gappy := [name for name, column in typed.items() if column.isna().any()]):
                raise InputError(
                    f"With {listing(values)} changed, {code} has no value in the rows where {listing(gappy)} is "
                    f"missing. Fill those gaps in the formula, or fit again on data.dropna(subset={gappy})."
                )
            encoded[code] = factor.encode(value, design.sample.index)
    moves = [move for move in held.moves if move.name not in fresh]
    for name, new in fresh.items():
        if design.columns[name].dtype.kind in "iuf":
            before, after = design.columns[name].to_numpy(dtype=float, na_value=np.nan), new.to_numpy(dtype=float)
            with np.errstate(all="ignore"):
                moves.append(Move(name, after - before, np.log(after / before)))
    return Held({**held.columns, **fresh}, encoded, tuple(moves))


@dataclass(frozen=True)
class Offset:
    """A per-row argument, whose keyword is ``kind``. ``column`` is its name, if it was given by one."""

    kind: str
    values: Array
    column: str | None = None

    def link(self, name: str, variable: pd.Series) -> Literal["same", "log"] | None:
        """How what it adds to the linear predictor follows the variable. An array is known by its values."""
        if variable.dtype.kind not in "iuf" or self.column not in (None, name):
            return None
        x = variable.to_numpy(dtype=float, na_value=np.nan)
        if np.allclose(self.values, x, rtol=1e-6, atol=0):
            return "log" if self.kind == "exposure" else "same"
        is_log = self.kind != "exposure" and x.min() > 0 and np.allclose(self.values, np.log(x), rtol=1e-6, atol=1e-6)
        return "log" if is_log else None

    def shift(self, changed: Changed, design: Design) -> Array:
        """The change in the linear predictor, in the caller's order."""
        links = [(move, self.link(move.name, design.columns[move.name])) for move in changed.moves]
        return sum((move.log_shift if link == "log" else move.shift for move, link in links if link), np.zeros(1))

    def moved(self, changed: Changed, design: Design) -> Array:
        shift = self.shift(changed, design)
        return self.values * np.exp(shift) if self.kind == "exposure" else self.values + shift
