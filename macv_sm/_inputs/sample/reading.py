"""Read the sample from the caller's table: its lags, its terms, and the rows that are complete."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._inputs.formula.evaluating import Columns
from macv_sm._inputs.formula.learnt import Learnt, learn, refuse_bar
from macv_sm._inputs.formula.scope import Namespace, resolve_names
from macv_sm._inputs.options import Missing
from macv_sm._inputs.sample.sample import Sample, arrange, read_by_expressions
from macv_sm._inputs.sample.units import code_groups
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.cells import CLUSTER_KEYS, STRATA, column_or_cells, nest_in_strata
from macv_sm._inputs.tables.columns import complete_column, rows_of_each
from macv_sm._inputs.tables.frequencies import KEY, Frequencies, read_frequencies
from macv_sm._inputs.tables.hints import blame_dropped_text
from macv_sm._inputs.tables.totals import refuse_totals
from macv_sm._inputs.time.history import KEYS, History, columns_read
from macv_sm._inputs.time.lags import shifts_in
from macv_sm._process import quiet
from macv_sm._support import Array, counted, listing, plain, warn
from macv_sm._types import PerRow, Table
from macv_sm.exceptions import DataWarning, InputError


def read_sample(
    data: Table, codes: Iterable[str], scope: Mapping[str, Any], extras: PerRow, missing: Missing, needs_rows: str = ""
) -> Sample:
    """Evaluate the factors ``codes`` on the whole table, and drop the rows where one, or an extra, is missing.

    ``needs_rows`` names any option for which a table with ``freq_weights`` must have a row for each case.
    """
    frame, codes = table.as_frame(data), list(dict.fromkeys(codes))
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    columns, namespace = resolve_names(frame, codes, scope)
    given = {name: value for name, value in extras.items() if value is not None}
    per_row = {
        name: (column_or_cells if name in (*CLUSTER_KEYS, STRATA) else table.column_or_array)(frame, value, name)
        for name, value in given.items()
    }
    names = {name: value for name, value in given.items() if isinstance(value, str)}
    shifts = shifts_in(codes, namespace)
    keys = {key: per_row[key] for key in KEYS if shifts and key in per_row}
    if shifts:
        columns |= _shifted_columns(History(shifts, dict(columns), keys, names, namespace, frame.index))
    for code in codes:
        refuse_bar(code, columns, frame.index, namespace)
    index, frequencies = frame.index, None
    if KEY in per_row:
        frequencies = read_frequencies(per_row[KEY], names.get(KEY, KEY), index)
        if missing == "raise":
            _refuse_gaps(names.get(KEY, KEY), np.isnan(frequencies.counts), index)
        if not frequencies.is_repeated:
            frequencies = _repeated_if_needed(frequencies, needs_rows, codes, columns, namespace)
        columns, per_row = rows_of_each(columns, frequencies.source), rows_of_each(per_row, frequencies.source)
        index = index[frequencies.source]
    if STRATA in per_row:
        nest_in_strata(per_row, names)
    terms = {code: learn(code, columns, index, namespace) for code in codes}

    absent = [(_blamed(term), term.value.missing) for term in terms.values() if term.value.missing.any()]
    absent += [
        (names.get(name, name), gaps) for name, values in per_row.items() if (gaps := pd.isna(values.array)).any()
    ]
    incomplete = np.any([np.zeros(len(index), dtype=bool), *(gaps for _, gaps in absent)], axis=0)
    if missing == "raise":
        # A lag of the first period is missing by design, but not because the column has a gap.
        lagged = {name for code, term in terms.items() if term.shifts for name in (code, *term.shifts)}
        faults = [(name, pd.isna(values.array)) for name, values in columns.items() if name in columns_read(shifts)]
        faults += [(name, gaps) for name, gaps in absent if name not in lagged]
        faults += [
            (name, pd.isna(values.array) & term.value.missing)
            for term in terms.values()
            for name, values in term.columns.items()
            if term.shifts and name not in lagged
        ]
        shown = slice(None) if frequencies is None else np.unique(frequencies.source, return_index=True)[1]
        for name, gaps in faults:
            _refuse_gaps(name, gaps[shown], index[shown])
    if incomplete.all():
        worst = dict.fromkeys(name for name, gaps in sorted(absent, key=lambda pair: -pair[1].sum()))
        raise InputError(f"No row is complete: values are missing in {listing(worst)}. Leave out a term.")
    refuse_totals(columns, index, ~incomplete)
    positions = np.flatnonzero(~incomplete)
    rows = positions if absent else None
    for code in (code for code, term in terms.items() if absent and term.expression is None):
        blame_dropped_text(columns[code], positions, code)
    sample = arrange(
        rows_of_each(columns, rows),
        {name: complete_column(values, rows) for name, values in per_row.items()},
        names,
        namespace,
        index[positions] if absent else index.copy(deep=True),
        positions,
        index[incomplete],
        read_by_expressions(columns, codes, namespace) if absent else {},
        source=frame,
    )
    sample.whole_keys.update(keys)
    sample.terms.update({code: term for code, term in terms.items() if term.expression is not None or not absent})
    return replace(sample, frequencies=frequencies)


def _refuse_gaps(name: str, gaps: Array, labels: pd.Index) -> None:
    if gaps.any():
        raise InputError(
            f"{name!r} is missing in {counted(int(gaps.sum()), 'row')}, first in row "
            f"{plain(labels[np.argmax(gaps)])!r}. Fill them in, or use missing='drop'."
        )


def _repeated_if_needed(
    frequencies: Frequencies, option: str, codes: list[str], columns: Columns, namespace: Namespace
) -> Frequencies:
    if option:
        frequencies.check_repeatable(option, "Do without it")
    elif code := _term_that_learns(codes, columns, frequencies, namespace):
        need = f"the term {code}, whose values depend on all the rows,"
        frequencies.check_repeatable(need, "Compute it as columns of the table")
    else:
        return frequencies
    return replace(frequencies, is_repeated=True)


def _term_that_learns(codes: list[str], columns: Columns, frequencies: Frequencies, namespace: Namespace) -> str:
    """The first term whose values may depend on how often a row occurs, as knots and means do; or ''."""
    columns, index = rows_of_each(columns, frequencies.source), frequencies.labels[frequencies.source]
    for code in codes:
        with quiet():  # any warning comes when the term is evaluated for good
            term = learn(code, columns, index, namespace)
            if term.memory is not None and (term.memory.transforms or term.memory.reductions or not term.is_row_wise):
                return code
    return ""


def _shifted_columns(history: History) -> dict[str, pd.Series]:
    for name in history.columns.keys() & {shift.name for shift in history.shifts}:
        raise InputError(f"The formula has both the call {name} and a column of that name. Rename the column.")
    history.refuse_irregular_times()
    columns = history.training_columns()
    if (groups := history.keys.get("groups")) is not None:
        # A row with a mistyped group has no lag, and would be dropped before its label is checked.
        code_groups(complete_column(groups, np.flatnonzero(groups.notna())), history.names.get("groups", "groups"))
    if sentence := history.skipped_periods():
        warn(sentence, DataWarning)
    return columns


def _blamed(term: Learnt) -> str:
    """The column whose gaps these are, or else the term."""
    gaps = term.value.missing
    return next((name for name, values in term.columns.items() if pd.isna(values.array)[gaps].all()), term.code)
