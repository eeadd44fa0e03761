"""One bank of columns from which every candidate takes its own."""

import itertools
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._core.terms import Block, TermSpace
from macv_sm._inputs.expressions import Expression, Namespace, names_in
from macv_sm._inputs.factors import Factor, learn_factor
from macv_sm._inputs.penalised import PenalisedSpline
from macv_sm._inputs.table import column, complete_column
from macv_sm._support import Array, quiet
from macv_sm.exceptions import InputError

_INTERCEPT: Block = ()


class Design:
    """The factors of a formula, learnt from the training rows, and the columns built from them.

    With an intercept in every candidate the bank is centred by ``shift``. That changes no fit,
    and keeps three more digits in terms such as a raw cubic in the year.
    """

    def __init__(
        self, codes: Iterable[str], columns: dict[str, pd.Series], namespace: Namespace, labels: pd.Index
    ) -> None:
        self.codes = list(dict.fromkeys(codes))
        self.namespace, self.labels = namespace, labels
        used = dict.fromkeys(name for code in self.codes for name in names_in(code)[0])
        self.columns = {name: columns[name] for name in used if name in columns}
        self.blocks: list[Block] = []
        self.names: list[str] = []
        self.shift = np.zeros(0)
        self.__dict__["_learnt"] = self._learn()

    def _learn(self) -> dict[str, tuple[Factor, Array]]:
        return {
            code: learn_factor(Expression(code, self.columns, self.namespace), self.columns, self.labels)
            for code in self.codes
        }

    @cached_property
    def _learnt(self) -> dict[str, tuple[Factor, Array]]:
        with quiet():  # only after unpickling; the user has had the warnings
            return self._learn()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_learnt"}

    @property
    def categorical(self) -> frozenset[str]:
        return frozenset(code for code, (factor, _) in self._learnt.items() if factor.levels is not None)

    def spline(self, code: str) -> PenalisedSpline | None:
        """The penalised spline that the factor ``code`` is, if it is one."""
        states = [transform.state for transform in self._learnt[code][0].expression.transforms]
        return next((state for state in states if isinstance(state, PenalisedSpline)), None)

    def build(self, blocks: Iterable[Block], centre: bool) -> tuple[Array, dict[Block, tuple[int, ...]]]:
        """Fix the bank's columns. Returns its training values and where each block lies."""
        self.blocks = sorted(dict.fromkeys(blocks), key=lambda block: block != _INTERCEPT)
        encoded = {code: values for code, (_, values) in self._learnt.items()}
        self.names, bank, places = self._assemble(encoded, len(self.labels))
        self.shift = np.zeros(len(self.names))
        if centre and self.names:
            self.shift[1:] = bank[:, 1:].mean(axis=0)
            bank -= self.shift
        return bank, places

    def _assemble(
        self, encoded: Mapping[str, Array], rows: int
    ) -> tuple[list[str], Array, dict[Block, tuple[int, ...]]]:
        position: dict[str, int] = {}
        values: list[Array] = []
        places = {}
        for block in self.blocks:
            parts = [self._learnt[code][0].columns(encoded[code], full) for code, full in block]
            place = []
            # As in patsy, the leftmost factor's columns vary fastest.
            for picks in itertools.product(*(range(len(names)) for names, _ in reversed(parts))):
                chosen = [(names[k], matrix[:, k]) for (names, matrix), k in zip(parts, reversed(picks))]
                name = ":".join(name for name, _ in chosen) or "Intercept"
                if name not in position:
                    position[name] = len(values)
                    product = np.ones(rows)
                    with np.errstate(over="ignore"):
                        for _, factor_values in chosen:
                            product *= factor_values
                    if np.abs(product).max(initial=0) > 1e150:
                        raise InputError(f"{name} is too large to square (above 1e150). Rescale it.")
                    values.append(product)
                place.append(position[name])
            places[block] = tuple(place)
        return list(position), np.array(values).reshape(len(values), rows).T, places

    def new_rows(self, frame: pd.DataFrame) -> Array:
        """The centred bank for new rows, NaN where a variable is missing."""
        columns = {name: column(frame, name, "The formula") for name in self.columns}
        present = np.ones(len(frame), dtype=bool)
        for values in columns.values():
            present &= values.notna().to_numpy()
        bank = np.full((len(frame), len(self.names)), np.nan)
        if present.any():
            rows = np.flatnonzero(present)
            columns = {name: complete_column(values, rows) for name, values in columns.items()}
            encoded = {
                code: factor.encode(factor.expression(columns), frame.index[rows])
                for code, (factor, _) in self._learnt.items()
            }
            bank[rows] = self._assemble(encoded, len(rows))[1] - self.shift
        return bank

    def with_column(self, name: str, values: pd.Series, *, hold_levels: bool) -> Array:
        """The training bank with one variable replaced. ``hold_levels`` leaves categorical factors alone."""
        columns = {**self.columns, name: values}
        encoded = {}
        for code, (factor, training) in self._learnt.items():
            changes = name in names_in(code)[0] and not (hold_levels and factor.levels is not None)
            value = factor.expression(columns) if changes else None
            encoded[code] = factor.encode(value, self.labels) if changes else training
        return self._assemble(encoded, len(self.labels))[1] - self.shift


def bank_for(design: Design, space: TermSpace, subsets: list[tuple[int, ...]] | None) -> tuple[Array, TermSpace]:
    """Build the columns that ``subsets`` need (None: that any subset could), and place them in the space."""
    space = space.with_categorical(design.categorical)
    if subsets is None:
        blocks = space.every_block()
    elif space.one_coding:
        blocks = space.blocks(tuple(sorted({*itertools.chain(*subsets)})))
    else:
        blocks = [block for subset in subsets for block in space.blocks(subset)]
    centre = 0 in space.kept if subsets is None else all(0 in subset for subset in subsets)
    bank, places = design.build(blocks, centre)
    return bank, space.with_places(places)
