"""One full design from which every candidate takes its own."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from macv_sm._core.candidates.terms import Block, TermSpace
from macv_sm._core.memory import spare_after
from macv_sm._inputs.candidates import unique_labels
from macv_sm._inputs.formula.evaluating import Value
from macv_sm._inputs.formula.factors import Factor, learn_factor
from macv_sm._inputs.formula.learnt import Learnt
from macv_sm._inputs.formula.rounding import Rounding, is_rounded
from macv_sm._inputs.formula.scope import PenalisedSpline, names_in
from macv_sm._inputs.sample.absorbed import warn_of_lost_levels
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables.columns import rows_of
from macv_sm._inputs.tables.table import column
from macv_sm._inputs.time.history import History
from macv_sm._inputs.time.lags import as_columns
from macv_sm._process import quiet
from macv_sm._support import Array
from macv_sm.exceptions import InputError

_INTERCEPT: Block = ()
_NUMBERS_FOR_NAME = 40


class Design:
    """The factors of a formula, learnt from the training rows, and the columns built from them.

    With an intercept in every candidate the full design is centred by ``shift``. That changes no fit,
    and keeps three more digits in terms such as a raw cubic in the year. It lacks the columns named in ``omitted``.
    The columns of a second ``part`` come last, and start with its intercept.
    """

    def __init__(
        self, codes: Iterable[str], sample: Sample, omitted: frozenset[str] = frozenset(), part: str = ""
    ) -> None:
        self.codes = [code for code in dict.fromkeys(codes) if code != part]
        self.sample, self.omitted, self.part = sample, omitted, part
        used = dict.fromkeys(name for code in self.codes for name in names_in(as_columns(code, sample.namespace))[0])
        self.columns = {name: sample.columns[name] for name in used if name in sample.columns}
        self.blocks: list[Block] = []
        self._picks: list[Array] = []
        self.patsy_names: list[str] = []
        self.names: list[str] = []
        self.shift = np.zeros(0)
        self.rounding = Rounding(np.zeros(0), [], np.zeros(0, dtype=bool))
        self.__dict__["_learnt"] = self._learn()

    def _learn(self) -> dict[str, tuple[Factor, Array]]:
        sample = self.sample
        learnt = {code: learn_factor(sample.learnt(code), sample.value(code), sample.index) for code in self.codes}
        if self.part:  # one row stands for all
            learnt[self.part] = Factor(Learnt(self.part, {}, Value(np.ones(1))), None), np.ones((1, 1))
        return learnt

    @cached_property
    def _learnt(self) -> dict[str, tuple[Factor, Array]]:
        with quiet():  # only after unpickling; the user has had the warnings
            return self._learn()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("_learnt", "_history")}

    @cached_property
    def _history(self) -> History | None:
        return self.sample.history(self.codes)

    def factor(self, code: str) -> Factor:
        return self._learnt[code][0]

    def encoded(self, code: str) -> Array:
        """The factor's encoding of the training rows."""
        return self._learnt[code][1]

    @property
    def categorical(self) -> frozenset[str]:
        return frozenset(code for code in self.codes if self.factor(code).levels is not None)

    def spline(self, code: str) -> PenalisedSpline | None:
        """The penalised spline that the factor ``code`` is, if it is one."""
        return self.factor(code).term.spline

    def build(self, blocks: Iterable[Block], centre: bool) -> tuple[Array, dict[Block, tuple[int, ...]]]:
        """Fix the full design's columns. Returns its training values and where each block lies."""
        self.blocks = sorted(dict.fromkeys(blocks), key=self._place_of)
        self._check_memory()
        places = self._lay_out()
        self.names, self.shift = unique_labels(self.patsy_names), np.zeros(len(self.patsy_names))
        full_design = self._assemble({}, len(self.sample.index), "F")
        self.rounding = self.rounding_of(full_design, places)
        if self.sample.conventions.exact_float32:
            self.rounding = replace(self.rounding, errors=np.zeros(len(self.names)))
        if centre and self.names:
            self.shift = full_design.mean(axis=0)
            self.shift[[k for block in (_INTERCEPT, ((self.part, False),)) for k in places.get(block, ())]] = 0.0
            full_design -= self.shift
        return full_design, places

    def _place_of(self, block: Block) -> tuple[bool, bool]:
        """Sort by part, and put each part's intercept first."""
        is_second = (self.part, False) in block
        return is_second, len(block) > is_second

    def _width_of(self, block: Block) -> int:
        return math.prod(self.factor(code).width(self.encoded(code), full) for code, full in block)

    def _check_memory(self) -> None:
        """A block is held a few times over while it is built, and so is each factor's square coding."""
        rows, widths = len(self.sample.index), list(map(self._width_of, self.blocks))
        levels = sum(len(self.factor(code).levels or ()) ** 2 for code in self.codes)
        widest = ":".join(code for code, _ in self.blocks[int(np.argmax(widths))]) if widths else ""
        remedy = (
            f"Merge levels of {widest}, which makes {max(widths, default=0):,} columns, or leave it out "
            "(ols_average and glm_average can absorb= it)"
        )
        spare_after(
            3 * (rows + _NUMBERS_FOR_NAME) * sum(widths) + 3 * levels,
            f"A design of {rows:,} rows and {sum(widths):,} columns",
            remedy if 2 * max(widths, default=0) > sum(widths) > 20 else "Use fewer terms",
        )

    def rounding_of(self, full_design: Array, places: Mapping[Block, tuple[int, ...]]) -> Rounding:
        """Return the errors that single precision may have left in the columns, which must not be centred."""
        terms = {code: self.factor(code).term for code in self.codes if self.factor(code).levels is None}
        single = {name for name, values in self.columns.items() if is_rounded(values)}
        variables, (is_single, is_computed) = (
            [frozenset[str]()] * full_design.shape[1],
            np.zeros((2, full_design.shape[1]), bool),
        )
        for block, columns in places.items():
            numeric = [terms[code] for code, _ in block if code in terms]
            names = frozenset(name for code, _ in block for name in self.factor(code).term.columns)
            is_computed[list(columns)] = any(term.expression and is_rounded(term.value.data) for term in numeric)
            is_single[list(columns)] = any(not single.isdisjoint(term.columns) for term in numeric)
            for place in columns:
                variables[place] = names
        errors, is_single = np.zeros(full_design.shape[1]), is_single | is_computed
        errors[is_single] = Rounding.errors_of(full_design[:, is_single])
        return Rounding(errors, variables, is_computed)

    def _lay_out(self) -> dict[Block, tuple[int, ...]]:
        """Name the columns, and return where each block's lie. One that an earlier block has is not built again."""
        position: dict[tuple[Hashable, ...], int] = {}
        self.patsy_names, self._picks, places = [], [], {}
        for block in self.blocks:
            labels = [self.factor(code).labels(self.encoded(code), full) for code, full in block]
            place, fresh = [], []
            # As in patsy, the leftmost factor's columns vary fastest.
            for picks in itertools.product(*map(range, map(len, reversed(labels)))):
                chosen = [of_factor[k] for of_factor, k in zip(labels, reversed(picks))]
                name = ":".join(label.name for label in chosen) or "Intercept"
                name += ":Intercept" * (name == self.part)
                if name in self.omitted:
                    continue
                # One name may stand for two columns: Diff calls its column of ones by its first contrast's name.
                if (key := (name, *(label.coding for label in chosen))) not in position:
                    position[key] = len(self.patsy_names)
                    self.patsy_names.append(name)
                    fresh.append(picks[::-1])
                place.append(position[key])
            places[block] = tuple(place)
            self._picks.append(np.array(fresh, dtype=int).reshape(len(fresh), len(block)))
        return places

    def _assemble(self, changed: Mapping[str, Array], rows: int, layout: Literal["C", "F"] = "C") -> Array:
        """The centred columns, each of which is a product of one pick from each of its block's factors."""
        full_design, start = np.empty((rows, len(self.names)), order=layout), 0
        for block, picks in zip(self.blocks, self._picks):
            product, span = np.ones((1, len(picks))), slice(start, start := start + len(picks))
            with np.errstate(over="ignore", invalid="ignore"):
                for (code, full), picked in zip(block, picks.T):
                    product = (
                        product * self.factor(code).columns(changed.get(code, self.encoded(code)), full)[:, picked]
                    )
            if (is_huge := np.abs(product).max(axis=0, initial=0) > 1e150).any():
                name = self.patsy_names[span.start + int(np.argmax(is_huge))]
                raise InputError(f"{name} is too large to square (above 1e150). Rescale it.")
            product -= self.shift[span]
            full_design[:, span] = product
        return full_design

    def with_encodings(self, changed: Mapping[str, Array]) -> Array:
        """The centred full design of the training rows, with some factors' encodings replaced."""
        return self._assemble(changed, len(self.sample.index))

    def rows_by_level(self, block: Block, code: str) -> Array:
        """Return one row of the full design for each level of a factor, with 0 outside the columns of its ``block``.

        The block's other factors step from their reference level to their other one, or from 0 to 1.
        """
        position, count = self.blocks.index(block), len(self.factor(code).levels or ())
        rows, picks = np.zeros((count, len(self.names))), self._picks[position]
        product = np.ones((count, len(picks)))
        for (other, full), picked in zip(block, picks.T):
            factor = self.factor(other)
            if other == code:
                product *= factor.columns(np.arange(count), full)[:, picked]
            elif factor.levels is not None:
                low, high = factor.columns(np.array([factor.reference, 1 - factor.reference]), full)[:, picked]
                product *= high - low
        start = sum(map(len, self._picks[:position]))
        rows[:, start : start + len(picks)] = product
        return rows

    def require_row_wise(self) -> None:
        for code in self.codes:
            self.factor(code).term.require_row_wise()

    def new_rows_and_zeros(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Return the centred full design for new rows, and a mask of those whose count is 0 with certainty.

        The columns of such a row are 0, and those of a row with a missing term are NaN.
        """
        self.require_row_wise()
        columns = {} if self._history is None else self._history.for_new_rows(frame, self.columns)
        columns |= {name: column(frame, name, "The formula") for name in self.columns if name not in columns}
        full_design, is_zero = np.full((len(frame), len(self.names)), np.nan), np.zeros(len(frame), dtype=bool)
        # A row that will be NaN in any case must not stop the others, as by lying outside a spline's range.
        rows = np.arange(len(frame))
        values: dict[str, Value] = {}

        def set_aside(chosen: Array) -> None:
            nonlocal rows, values
            if chosen.any():
                others = np.flatnonzero(~chosen)
                rows, values = rows[others], {code: value.take(others) for code, value in values.items()}

        for code in sorted(self.codes, key=lambda code: self.factor(code).term.has_range):
            if not len(rows):
                break
            term = self.factor(code).term
            values[code] = term.for_new_rows({name: rows_of(columns[name], rows) for name in term.columns})
            set_aside(values[code].missing)
            for cells in self.sample.zero_cells:
                if code in cells.codes and values.keys() >= set(cells.codes):
                    is_zero[rows[is_inside := cells.holds(values)]] = True
                    set_aside(is_inside)
            if code in self.sample.lost_levels:
                levels = pd.Index(values[code].data, tupleize_cols=False)
                warn_of_lost_levels(code, levels[is_lost := levels.isin(self.sample.lost_levels[code])])
                set_aside(is_lost)
        if len(rows):
            encoded = {code: self.factor(code).encode(value, frame.index[rows]) for code, value in values.items()}
            full_design[rows] = self._assemble(encoded, len(rows))
        full_design[is_zero] = 0.0
        return full_design, is_zero


def full_design_for(
    design: Design, space: TermSpace, subsets: list[tuple[int, ...]] | None, may_centre: bool
) -> tuple[Array, TermSpace]:
    """Build the columns that ``subsets`` need (None: that any subset could), and place them in the space."""
    space = replace(space, categorical=design.categorical)
    if subsets is None:
        blocks = space.every_block()
    elif space.one_coding:
        blocks = space.blocks(tuple(sorted({*itertools.chain(*subsets)})))
    else:
        blocks = [block for subset in subsets for block in space.blocks(subset)]
    centre = 0 in space.kept if subsets is None else all(0 in subset for subset in subsets)
    full_design, places = design.build(blocks, centre and may_centre)
    return design.rounding.removed_from(full_design), replace(space, places=places)
