"""A study whose candidates are subsets of a formula's terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.pipeline import crossed
from macv_sm._core.rows import Rows
from macv_sm._inputs import table
from macv_sm._inputs.candidates import subset_side
from macv_sm._inputs.expressions import names_in
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared, total_offset
from macv_sm._study.labels import labels_for
from macv_sm._study.statsmodels_model import statsmodels_model
from macv_sm._study.study import Study
from macv_sm._support import Array
from macv_sm.exceptions import InputError, InputTypeError


class FormulaStudy(Study):
    """A study whose candidates are subsets of a formula's terms."""

    def __init__(self, prepared: Prepared, options: Options, settings: dict[str, Any]) -> None:
        self.prepared, self.options, self.settings = prepared, options, settings
        self.sample, self.response_name = prepared.sample, prepared.response.name

    def candidate_plan(self) -> tuple[list[Candidate] | None, Any, str]:
        space, subsets = self.prepared.space, self.prepared.subsets
        return (
            None if subsets is None else crossed(space, subsets, self.estimator),
            space,
            self.prepared.strategy,
        )

    def variant_of(self, candidate: Candidate) -> str:
        return self.variant_names[candidate.variant]

    def describe(self, candidates: Sequence[Candidate]) -> dict[str, list[Any]]:
        sides = [subset_side(self.prepared.space, candidate.terms) for candidate in candidates]
        variants = [self.variant_of(candidate) for candidate in candidates]
        columns = {
            "label": labels_for(sides, variants, len(self.variant_names) > 1),
            "formula": [f"{self.response_name} ~ {side}" for side in sides],
        }
        return {**columns, self.variant_column: variants} if any(self.variant_names) else columns

    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        written = [":".join(term) for term in self.prepared.space.written]
        position = {name: at for at, name in enumerate(dict.fromkeys(written[1:]))}
        holds = np.zeros((len(candidates), len(position)), dtype=bool)
        for row, candidate in enumerate(candidates):
            holds[row, [position[written[at]] for at in candidate.terms if at]] = True
        return list(position), holds

    def term_columns(self, candidate: Candidate) -> dict[str, list[int]]:
        space = self.prepared.space
        owners = {frozenset(space.terms[at]): ":".join(space.written[at]) for at in candidate.terms if at}
        columns: dict[str, list[int]] = {}
        for block in space.blocks(candidate.terms):
            if owner := owners.get(frozenset(code for code, _ in block)):
                columns.setdefault(owner, []).extend(space.places[block])
        return columns

    @property
    def param_names(self) -> list[str]:
        return [*self.prepared.design.names, *self.estimator.extra_names]

    def to_params(self, coef: Array) -> Array:
        shift = self.prepared.design.shift
        params = coef.copy()
        if shift.any():
            params[..., 0] -= coef[..., : len(shift)] @ shift
        return params

    def notes(self) -> list[str]:
        response = self.prepared.response
        return [f"The event (coded 1) is {response.name} = {response.event}."] if response.event else []

    def group_lines(self) -> list[tuple[str, str]]:
        if not self.sample.grouped:
            return []
        sizes = self.prepared.rows.sizes
        span = f"{sizes.min()} to {sizes.max()}" if sizes.min() < sizes.max() else str(sizes.max())
        return [("No. subjects", f"{len(sizes):,}"), ("Rows per subject", span)]

    def for_new_rows(self, newdata: Any, extras: dict[str, Any]) -> tuple[Estimator, pd.Index]:
        frame = table.as_frame(newdata, "newdata")
        return replace(self.estimator, rows=self.new_rows(frame, extras)), frame.index.copy()

    def new_rows(self, frame: pd.DataFrame, extras: dict[str, Any]) -> Rows:
        needed = [name for name in ("offset", "exposure") if name in self.sample.extras]
        for name in extras.keys() - needed:
            raise InputTypeError(f"This average was fitted without `{name}`, so predictions cannot use one.")
        values: dict[str, Array] = {}
        for name in needed:
            given = extras.get(name, self.sample.extra_names.get(name))
            if given is None or (name not in extras and not table.has_column(frame, given)):
                where = "" if given is None else f"add the column {given!r} to the new data, or "
                raise InputError(f"The average was fitted with an {name}: {where}pass {name}= to predict.")
            if isinstance(given, int | float):
                given = np.full(len(frame), given)
            values[name] = table.numbers_or_nan(table.column_or_array(frame, given, name), name)
        bank, offset = self.prepared.design.new_rows(frame), total_offset(values, self.sample.extra_names)
        return Rows(np.full(len(frame), np.nan), bank, np.arange(len(frame)), self.prepared.rows.magnitude, offset)

    def variables(self) -> dict[str, tuple[pd.Series, bool]]:
        design = self.prepared.design
        categorical = {name for code in design.categorical for name in names_in(code)[0]}
        return {name: (values, name in categorical) for name, values in design.columns.items()}

    def with_variable(self, name: str, values: pd.Series, *, discrete: bool) -> Estimator:
        bank = self.prepared.design.with_column(name, values, hold_levels=not discrete)
        return replace(self.estimator, rows=replace(self.estimator.rows, x=bank[self.order]))

    def statsmodels_model(self, model_class: Any, candidate: Candidate, **keywords: Any) -> Any:
        return statsmodels_model(self.prepared, model_class, candidate, self.estimator.rows.y, **keywords)

    def own_params(self, candidate: Candidate, coef: Array) -> Array:
        return self.to_params(coef)[list(candidate.columns)]
