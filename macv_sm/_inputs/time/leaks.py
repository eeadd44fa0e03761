"""Refuse terms that give the response away: in its own row, from the future of a forecast, or beside fixed effects.

``lag``, ``lead`` and ``diff`` say which times they read. What any other code reads is found by a ``Probe``.
"""

import ast
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pandas import Series

from macv_sm._core.schemes.timeline import Timeline
from macv_sm._inputs.formula.extent import syntax_of
from macv_sm._inputs.formula.scope import names_in
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.time.lags import readings, shifts_in
from macv_sm._inputs.time.probing import Probe, differing
from macv_sm._support import Array, counted
from macv_sm.exceptions import FormulaError

_TRIALS = 8
"""How many rows, or points in time, a check is repeated on."""

# A response that reads more cells than this, as a rank or a z-score does, stands for its own row's cell.
_MOST_CELLS = 4


class ShiftedResponse(NamedTuple):
    """The factor ``code`` reads the response ``lag`` steps before it is complete; a lead is negative."""

    code: str
    lag: int


def _columns_by_offset(code: str, sample: Sample) -> list[tuple[str, int, bool]]:
    derived = {shift.name for shift in shifts_in([code], sample.namespace)}
    return [
        (name, reading.offset, bool(reading.shift))
        for reading in readings(code, sample.namespace)
        for name in names_in(reading.code)[0]
        if name in sample.columns and name not in derived
    ]


def _cells(codes: Iterable[str], sample: Sample) -> set[tuple[str, int]]:
    return {(name, offset) for code in codes for name, offset, _ in _columns_by_offset(code, sample)}


def _latest(response: Iterable[str], sample: Sample) -> dict[str, int]:
    """The last offset at which the response reads each of its columns."""
    return dict(sorted(_cells(response, sample), key=lambda cell: cell[1]))


def shifted_responses(response: tuple[str, ...], codes: Iterable[str], sample: Sample) -> list[ShiftedResponse]:
    """A column that both sides read at the row's own time, as a denominator may be, is the user's affair."""
    latest = _latest(response, sample)
    moved = {name for code in response for name, _, is_shifted in _columns_by_offset(code, sample) if is_shifted}
    return [
        ShiftedResponse(code, latest[name] - offset)
        for code in codes
        for name, offset, is_shifted in _columns_by_offset(code, sample)
        if name in latest and (is_shifted or name in moved)
    ]


class _Sides:
    """The ``names`` of the columns that the response is made from, its parts, and the ``terms`` that may read them."""

    def __init__(self, response: Sequence[str], codes: Iterable[str], sample: Sample) -> None:
        self.response, self.sample = response, sample
        self.names = sorted(_latest(response, sample).keys() - _grouping_names(response))
        suspects = [
            code
            for code in dict.fromkeys(codes)
            if not code.isidentifier() or code in self.names
            if any(name in self.names or hasattr(sample.namespace.get(name), "columns") for name in names_in(code)[0])
        ]
        self.terms = [probe for code in suspects if (probe := Probe(code, sample)).names & {*self.names}]

    @cached_property
    def parts(self) -> list[Probe]:
        return [Probe(code, self.sample) for code in self.response]


def _grouping_names(codes: Iterable[str]) -> set[str]:
    """Return the names that are keys of a ``groupby``.

    In ``y.groupby(firm).diff()`` the firm only says which cells of y are read.
    """
    calls = (node for code in codes if "groupby" in code for node in ast.walk(syntax_of(code)))
    keys = (node.args[0] for node in calls if isinstance(node, ast.Call) and _is_groupby(node))
    return {name for key in keys for name in names_in(ast.unparse(key))[0]}


def _is_groupby(call: ast.Call) -> bool:
    return getattr(call.func, "attr", "") == "groupby" and bool(call.args)


def _spread_over(rows: Array) -> list[int]:
    return np.unique(rows[np.linspace(0, len(rows) - 1, min(_TRIALS, len(rows))).astype(int)]).tolist()


def refuse_own_response(
    response: tuple[str, ...], codes: Iterable[str], sample: Sample, factors: Mapping[str, Array] | None = None
) -> None:
    """Refuse terms that, alone or together, read every cell that their row's response is made from.

    ``factors`` has the levels, in the caller's order, of those that have an effect for each level.
    """
    sides = _Sides(response, codes, sample)
    if not sides.terms or not set().union(*(term.names for term in sides.terms)) >= {*sides.names}:
        return
    parts = sides.parts
    if all(probe.reads_row_alone for probe in [*parts, *sides.terms]) and not _cells(response, sample) <= _cells(
        (term.code for term in sides.terms), sample
    ):
        return
    is_in_row = all(part.reads_row_alone and not part.shifts for part in parts)
    if culprits := _reading_own_cells(sides, parts) if is_in_row else _reading_all_cells(sides, parts):
        raise FormulaError(
            f"{' and '.join(culprits)} {'reads' if len(culprits) == 1 else 'together read'} the response "
            f"{' + '.join(response)} of the row that is being predicted, so leaving that row out hides nothing, and "
            "noise would seem predictable. Take it out of the formula. For earlier responses use lag(), and for the "
            "mean of a group use C() or absorb=."
        )
    for term in sides.terms if is_in_row else ():
        _refuse_leave_one_out(term, sides.names, {"": np.zeros(len(sample.index), dtype=int), **(factors or {})})


def _reading_own_cells(sides: _Sides, parts: list[Probe]) -> list[str]:
    """Return terms that together read each column of a response in its own row, or none if a column is unread.

    The number of trials reads both the successes and the failures, but says nothing of their shares. It gives the
    response away only beside one of them.
    """
    names = sides.names
    is_share = len(parts) == 2 or _is_unmoved(parts[0], names, lambda first, second: (2 * first, 2 * second))
    trials = [
        term.code
        for term in sides.terms
        if is_share and _is_unmoved(term, names, lambda first, second: (first + second, 0 * second))
    ]
    others = [term for term in sides.terms if term.code not in trials]
    readers = [[term.code for term in others if _reads_own_cell(term, name)] for name in names]
    if any(readers) and not all(readers):
        totals = [term for term in sides.terms if term.code in trials and _reads_own_cell(term, names[0])]
        readers = [codes or [term.code for term in totals] for codes in readers]
        return list(dict.fromkeys(codes[0] for codes in readers)) if totals else []
    return _fewest(readers)


def _is_unmoved(probe: Probe, names: list[str], change: Callable[[Series, Series], tuple[Series, Series]]) -> bool:
    """Whether it reads two numeric columns of those ``names``, and keeps its value under that change of them."""
    if len(names) != 2 or not all(name in probe.names and probe.columns[name].dtype.kind in "iuf" for name in names):
        return False
    changed = probe.with_columns(dict(zip(names, change(*(probe.columns[name] for name in names)))))
    return changed is not None and bool(probe.value.agrees(changed)[probe.used].all())


def _fewest(readers: list[list[str]]) -> list[str]:
    """Return one term that reads all the cells, or else one for each, or none if a cell is unread.

    ``readers`` has the terms that read each cell.
    """
    if not (readers and all(readers)):
        return []
    alone = [code for code in readers[0] if all(code in others for others in readers)]
    return alone[:1] or list(dict.fromkeys(codes[0] for codes in readers))


def _reads_own_cell(term: Probe, name: str) -> bool:
    """Whether its value in any row depends on that row's cell of the column.

    Group testing finds the likely rows: half of the cells are changed at a time, chosen by one bit of the row's
    number, so that any two rows are apart in some round. A row that reads its own cell moves whenever that is changed.
    """
    if name not in term.names:
        return False
    ranks, rows, (least, greatest) = term.ranks(name), np.arange(len(term.labels)), term.extremes(name)
    opposite = np.where(ranks > ranks.max() / 2, least, greatest)
    is_suspect, moves = np.isin(rows, term.used) & (ranks >= 0), np.zeros(len(rows), dtype=int)
    for bit, side in itertools.product(range((len(rows) - 1).bit_length()), (0, 1)):
        is_changed = ((rows >> bit) & 1 == side) & (ranks >= 0)
        if (value := term.after({name: np.where(is_changed, opposite, rows)})) is not None:
            is_moved = ~term.value.agrees(value)
            is_suspect &= is_moved | ~is_changed
            moves += is_moved
        if not is_suspect.any():
            return False
    # Rows that move in every round read many cells, and may or may not read their own.
    likeliest = np.flatnonzero(is_suspect & (moves == moves[is_suspect].min()))
    tried = {*_spread_over(likeliest), *_spread_over(np.flatnonzero(is_suspect))}
    readers = [row for row in sorted(tried) if term.moved_by(name, np.array([row]))[row]]
    partners = readers if len(readers) > 1 else _spread_over(term.used)
    return any(_singles_out(term, name, row, row, partners) for row in readers)


def _singles_out(term: Probe, name: str, row: int, cell: int, partners: list[int]) -> bool:
    """Whether the value in ``row`` tells that ``cell`` from most of the ``partners``.

    It does not if it reads the cell only through a summary of the whole column, as ``zscore(y.shift())`` does: such a
    summary stays the same when two cells trade their values.
    """
    other, greatest = term.extremes(name)
    other = other if term.moved({name: term.copying(other, np.array([cell]))})[row] else greatest
    verdicts = []
    for pair in (np.array([cell, partner]) for partner in partners if partner != cell):
        first, second = (term.after({name: term.copying(np.array([cell, other]), rows)}) for rows in (pair, pair[::-1]))
        verdicts.append(differing(first, second, len(term.labels))[row])
    return 2 * sum(verdicts) >= len(verdicts)


def _reading_all_cells(sides: _Sides, parts: list[Probe]) -> list[str]:
    """Return the terms that give away a response which reads other rows.

    Its cells are found for a few rows, nearly all of which must leak.

    One row is not enough, as a cell that the response is made from may have no effect on it there.
    """
    rows, cleared = _spread_over(parts[0].used), 0
    found: list[str] = []
    for row in rows:
        readers = [
            [
                term.code
                for term in sides.terms
                if name in term.names
                and term.moved_by(name, np.array([cell]))[row]
                and (term.reads_row_alone or _singles_out(term, name, row, cell, rows))
            ]
            for name in sides.names
            for cell in _response_cells(parts, name, row)
        ]
        culprits = _fewest(readers)
        found, cleared = found or culprits, cleared + (not culprits)
        if cleared > len(rows) // 4:
            return []
    return found


def _response_cells(parts: list[Probe], name: str, row: int) -> list[int]:
    readers = [part for part in parts if name in part.names]
    found = itertools.chain(*(part.cells_read(name, row) for part in readers))
    cells = list(itertools.islice(found, _MOST_CELLS + 1))
    if len(cells) > _MOST_CELLS and any(part.moved_by(name, np.array([row]))[row] for part in readers):
        return [row]
    return cells


def _rotated(term: Probe, levels: Array) -> Array:
    """The change in which each of the sample's rows takes the values of the next in its level, round a circle.

    The circle is in a scrambled order, or else a term that itself moves values along the rows would follow it.
    """
    order = np.lexsort((np.random.default_rng(0).permutation(len(levels)), levels))
    following = np.arange(1, len(order) + 1)
    ends = np.flatnonzero(np.diff(levels[order], append=-1) != 0)
    following[ends] = np.append(0, ends[:-1] + 1)
    return term.copying(term.used[order[following]], term.used[order])


def _follows_rows(term: Probe, names: Iterable[str], change: Array) -> bool:
    """Whether its values trade places just as the cells of those columns do."""
    value = term.after(dict.fromkeys(names, change))
    return value is not None and bool(term.value.take(change).agrees(value)[term.used].all())


def _refuse_leave_one_out(term: Probe, names: list[str], factors: Mapping[str, Array]) -> None:
    """The mean of a group's other rows is (total - y) / (size - 1), which gives y away once the group has an effect."""
    if term.reads_row_alone or not term.names >= {*names}:
        return
    for factor, levels in factors.items():
        change = _rotated(term, levels)
        if not term.value.take(change).agrees(term.value)[term.used].all() and _follows_rows(term, names, change):
            effects = f"an effect for each level of {factor}" if factor else "an intercept"
            raise FormulaError(
                f"Beside {effects}, {term.code} gives away the response of its own row: among those rows it is a "
                "function of that response, as the mean of the other rows is. Take it out of the formula"
                f"{f', or take out {factor}' if factor else ''}."
            )


def refuse_other_rows(response: tuple[str, ...], codes: Iterable[str], sample: Sample, danger: str) -> None:
    """Refuse code that reads the response in a subject's other rows by its own means, as ``y.shift()`` does."""
    sides = _Sides(response, codes, sample)
    for probe in [*sides.terms, *sides.parts] if sides.terms else ():
        if probe.reads_row_alone:
            continue
        # A summary of the whole column, as in zscore(y), does not depend on the order of a subject's rows.
        moving = probe.names - {sample.extra_names.get("time")}
        if probe.shifts or not _follows_rows(probe, moving, _rotated(probe, sample.units.codes)):
            raise FormulaError(
                f"{probe.code} reads the response in other rows, and {danger}. Write it with lag(), lead() or "
                "diff(), which follow time= and groups=."
            )


def refuse_leaks(response: tuple[str, ...], codes: Sequence[str], sample: Sample, timeline: Timeline) -> None:
    """Refuse what a forecast cannot know. The ``timeline`` is for the rows in the order of their units."""
    horizon, gap = timeline.horizon, 0 if timeline.shares_times else timeline.horizon
    times = timeline.times[np.argsort(sample.order)]
    sides = _Sides(response, codes, sample)
    parts = [] if all(code.isidentifier() for code in response) else sides.parts
    steps = max(_latest(response, sample).values(), default=0)
    ahead = _times_ahead(steps, response, sample, times)
    unwritten = [part for part in parts if not part.reads_row_alone]
    ahead = max([ahead, *(-_nearest_lag(part, sides.names, times) for part in unwritten)])
    if ahead > gap:
        counted = f" ({steps} on each unit's own dates, but the horizon counts all distinct times)" * (
            0 < steps < ahead
        )
        raise FormulaError(
            f"The response {response[0]} is a lead of {ahead} steps{counted}, so at a horizon of {gap} the training "
            f"rows would hold responses from after the forecast is made. Use a horizon of at least {ahead}."
        )
    lags = [] if unwritten else shifted_responses(response, codes, sample)
    lags = [ShiftedResponse(code, lag + ahead - steps if lag >= steps > 0 else lag) for code, lag in lags]
    for term in sides.terms:
        if unwritten or not term.reads_row_alone:
            lag = _nearest_lag(term, sides.names, times) + ahead
            # A part of the response in the row's own time, such as its denominator, is the user's affair.
            lags += [] if lag == ahead == 0 and not term.names >= {*sides.names} else [ShiftedResponse(term.code, lag)]
    for code, lag in lags:
        if lag < horizon:
            what = "a lead of the response" if lag < 0 else f"the response at lag {lag}"
            raise FormulaError(
                f"{code} holds {what}, which a forecast at a horizon of {horizon} cannot know. Use lags of at least "
                f"{horizon}, written with lag(), which follows time= and groups=."
            )
    _refuse_future_predictors(codes, sides.names, sample, times, ahead - horizon)


def _refuse_future_predictors(
    codes: Sequence[str], of_response: list[str], sample: Sample, times: Array, origin: int
) -> None:
    """Refuse a term that reads a predictor after the ``origin``, the offset from a row at which its forecast is made.

    A column that the formula reads in the row's own time, such as a trend or a season, is thereby given as known up to
    that time. The times, the groups and the columns inside a shift that says ``known=True`` are known throughout.
    """
    declared = [shift.inner for shift in shifts_in(codes, sample.namespace) if shift.known]
    exempt = {*of_response, *(sample.extra_names.get(key) for key in ("time", "groups")), *_grouping_names(codes)}
    exempt |= {name for name, _ in _cells(declared, sample)}
    latest: list[tuple[str, str, int]] = []
    for code in dict.fromkeys(codes):
        cells = [(name, offset) for name, offset in sorted(_cells([code], sample)) if name not in exempt]
        if cells and not code.isidentifier() and not (probe := Probe(code, sample)).reads_row_alone:
            cells = [(name, -_nearest_lag(probe, [name], times)) for name in dict(cells)]
        latest += [(code, name, offset) for name, offset in cells]
    current = {name for _, name, offset in latest if offset == 0}
    for code, name, offset in latest:
        if offset > (0 if name in current else origin):
            earlier = f"lag({name}, {-origin})" if origin < 0 else name
            written = f"lead({name}, {offset}, known=True)" if offset > 0 else f"lag({name}, {-offset}, known=True)"
            raise FormulaError(
                f"{code} reads {name} {counted(offset - origin, 'step')} after the forecast is made, "
                f"so the forecasts would seem better than any that could be made. Use {earlier}, or an earlier value. "
                f"If {name} is known in advance, as a holiday is, say so by writing {written}."
            )


def response_reach(response: tuple[str, ...], codes: Sequence[str], sample: Sample) -> int:
    """Return the periods between the earliest and the latest value of the response that a row of one series reads.

    The row's own time counts among them. Rows that are further apart than this share no value of the response.
    """
    assert sample.time is not None
    sides, times = _Sides(response, codes, sample), sample.time.codes
    offsets = [0, *(offset for name, offset in _cells([*response, *codes], sample) if name in sides.names)]
    parts = [] if all(code.isidentifier() for code in response) else sides.parts
    for probe in (probe for probe in [*parts, *sides.terms] if not probe.reads_row_alone):
        lead, lag = (-_nearest_lag(probe, sides.names, clock) for clock in (times, times.max() - times))
        # A running total or a smoother reads the whole series, and no gap could keep its rows apart.
        offsets += [sign * steps for sign, steps in ((1, lead), (-1, lag)) if 0 < steps <= len(times) // 3]
    return max(offsets) - min(offsets)


def _times_ahead(steps: int, response: tuple[str, ...], sample: Sample, times: Array) -> int:
    """A lead in the timeline's distinct times, which are finer than steps where units have different dates."""
    history = sample.history(response)
    if steps <= 0 or history is None or sample.time is None or not np.array_equal(times, sample.time.codes):
        return steps
    return max(steps, history.times_ahead(steps, sample.positions))


def _nearest_lag(probe: Probe, names: list[str], times: Array) -> int:
    """How many times before a row the latest cell that it reads of those columns lies; negative if it lies after.

    The cells from some time on trade values, the least with the greatest, so that a summary of the whole column stays
    as it is. The first row that moves then shows the lag.
    """
    lags = [len(times)]
    for name, start in itertools.product(probe.names & {*names}, _spread_over(np.arange(times.max() + 1))):
        ranks = probe.ranks(name)[probe.used]
        late = np.flatnonzero((times >= start) & (ranks >= 0))
        late = late[np.lexsort((times[late], ranks[late]))]
        is_moved = probe.moved({name: probe.copying(probe.used[late[::-1]], probe.used[late])})[probe.used]
        if is_moved.any() and len(changed := late[ranks[late] != ranks[late[::-1]]]):
            lags.append(int(times[is_moved].min() - times[changed].min()))
    return min(lags)
