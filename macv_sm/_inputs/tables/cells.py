"""The columns that describe a sampling design: cells such as 'state:year', and clusters within strata."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.columns import complete_column
from macv_sm._types import Column

STRATA, SAMPLED = "strata", "strata[sampled]"
"""Among a sample's extras: each row's stratum, and the number of clusters that the whole table has in it."""
CLUSTER_KEYS = ("cluster", "cluster[1]")
"""The two ways of clustering, among a sample's extras."""


def parts_of(name: str, columns: Collection[str]) -> list[str]:
    """Return the columns whose cells the ``name`` stands for, or the name itself if a column has it."""
    return [name] if name in columns else [part.strip() for part in name.split(":")]


def cells(parts: Sequence[pd.Series]) -> pd.Series:
    """Return a label such as 'Ohio:1990' for each row. It is missing where any of the ``parts`` is."""
    if len(parts) == 1:
        return parts[0]
    rows = np.flatnonzero(~np.any([pd.isna(values.array) for values in parts], axis=0))
    codes, seen = pd.factorize(pd.MultiIndex.from_arrays([complete_column(values, rows) for values in parts]))
    # A colon within a value is marked, so that two cells never share a label.
    names = [":".join(str(value).replace("\\", "\\\\").replace(":", "\\:") for value in cell) for cell in seen]
    labels = np.full(len(parts[0]), None, dtype=object)
    labels[rows] = np.array(names, dtype=object)[codes]
    return pd.Series(labels, dtype=object)


def column_or_cells(frame: pd.DataFrame, given: Column, argument: str) -> pd.Series:
    """Return the values of an argument that may name a column or the cells of several, or give a value for each row."""
    if not isinstance(given, str):
        return table.column_or_array(frame, given, argument)
    names = parts_of(given, [*frame.columns, *frame.index.names])
    return cells([table.column(frame, name, f"`{argument}`") for name in names])


def clusters_sampled(strata: pd.Series, clusters: pd.Series | None) -> pd.Series:
    """Return, for each row, the number of ``clusters`` in its stratum. Without any, each row is one."""
    numbers = pd.Series(np.arange(len(strata)) if clusters is None else pd.factorize(clusters)[0])
    return numbers.where(numbers >= 0).groupby(pd.factorize(strata)[0]).transform("nunique").astype(int)


def nest_in_strata(per_row: dict[str, pd.Series], names: dict[str, str]) -> None:
    """Amend the arguments that are given per row, and their ``names``, for a stratified design.

    Surveys often number their clusters from 1 in every stratum, so one label in two strata is two clusters.
    """
    strata, clusters = per_row[STRATA], per_row.get("cluster")
    per_row[SAMPLED] = clusters_sampled(strata, per_row.get("cluster", per_row.get("groups")))
    if clusters is not None and (nested := cells([strata, clusters])).nunique() > clusters[nested.notna()].nunique():
        per_row["cluster"] = nested
        if (name := names.pop("cluster", None)) and STRATA in names:
            names["cluster"] = f"{names[STRATA]}:{name}"
