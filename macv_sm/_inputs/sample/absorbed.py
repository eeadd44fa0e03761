"""The factors that ``absorb=`` names, and their levels in the sample and in new rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.sample.units import code_groups
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.cells import parts_of
from macv_sm._inputs.tables.columns import complete_column
from macv_sm._inputs.tables.conforming import conformed
from macv_sm._support import Array, counted, listing, warn
from macv_sm._types import Absorb, Table
from macv_sm.exceptions import DataWarning, InputError, InputTypeError


def read_absorb(absorb: Absorb) -> list[str]:
    """An empty list absorbs nothing."""
    names = [] if absorb is None else [absorb] if isinstance(absorb, str) else absorb
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(name, str) for name in names):
        raise InputTypeError("`absorb` must be a column name or a list of them. Put the values in the table first.")
    if len(set(names)) < len(names):
        raise InputError(f"`absorb` names a factor twice: {listing(names)}.")
    return list(names)


def _key(column: str) -> str:
    return f"absorb[{column}]"


def absorbed_columns(names: Iterable[str], data: Table) -> dict[str, str]:
    """Return the columns that ``absorb`` names, by their keys among the per-row arguments.

    'state:year' stands for the cells of two columns.
    """
    frame, columns = table.as_frame(data), {}
    for name in names:
        for part in parts_of(name, [*frame.columns, *frame.index.names]):
            if not table.has_column(frame, part):
                if any(sign in part for sign in "+^*#(|"):
                    raise InputError(f"`absorb` takes column names, not {name!r}: as ['firm', 'year'] or 'state:year'.")
                table.column(frame, part, "`absorb`")
            columns[_key(part)] = part
    return columns


@dataclass(frozen=True)
class AbsorbedFactor:
    """``codes`` has each row's place among the ``labels``, in the caller's order."""

    name: str
    columns: dict[str, pd.Series]
    codes: Array
    labels: pd.Index

    def new_codes(self, frame: pd.DataFrame, is_wanted: Array, lost: pd.Index | None) -> Array:
        """-1 where the level is missing, or is among those ``lost`` as uninformative."""
        given = {name: table.column(frame, name, "The prediction") for name in self.columns}
        rows = np.flatnonzero(is_wanted & ~pd.DataFrame(given).isna().any(axis=1).to_numpy())
        codes = np.full(len(frame), -1)
        if not len(rows):
            return codes
        parts = []
        for name, training in self.columns.items():
            like = complete_column(training.astype(object)) if training.dtype == "category" else training
            parts.append(complete_column(conformed(complete_column(given[name], rows), like, name)))
        levels = pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else pd.Index(parts[0], tupleize_cols=False)
        codes[rows] = self.labels.get_indexer(levels)
        absent = levels[codes[rows] < 0]
        if len(unseen := absent if lost is None else absent[~absent.isin(lost)]):
            raise InputError(
                f"The factor {self.name!r} has the level {listing(unseen.unique())}, which was not among the "
                "rows fitted, so it has no effect to predict with. Leave those rows out."
            )
        warn_of_lost_levels(self.name, absent)
        return codes


def warn_of_lost_levels(name: str, levels: pd.Index) -> None:
    if len(levels):
        warn(
            f"No prediction for {counted(len(levels), 'row')}: the level {listing(levels.unique())} of {name} was "
            "dropped as uninformative.",
            DataWarning,
        )


def absorbed_factors(names: Iterable[str], sample: Sample) -> list[AbsorbedFactor]:
    given = {name for key, name in sample.extra_names.items() if key == _key(name)}
    return [factor_of(name, {part: sample.extras[_key(part)] for part in parts_of(name, given)}) for name in names]


def factor_of(name: str, columns: dict[str, pd.Series]) -> AbsorbedFactor:
    """The factor whose levels are the cells of these columns, in the order of the first and then of the next."""
    first, *others = coded = [code_groups(values, part) for part, values in columns.items()]
    codes, labels = first.codes, pd.Index(first.labels.infer_objects(), name=name, tupleize_cols=False)
    for other in others:
        _, rows, codes = np.unique(codes * len(other.labels) + other.codes, return_index=True, return_inverse=True)
        labels = pd.MultiIndex.from_arrays([column.labels[column.codes[rows]] for column in coded], names=list(columns))
    return AbsorbedFactor(name, columns, codes, labels)


def level_starts(factors: list[AbsorbedFactor]) -> Array:
    """Return where each factor's levels begin in the one sequence of all levels, followed by the number of all."""
    return np.cumsum([0, *(len(factor.labels) for factor in factors)])
