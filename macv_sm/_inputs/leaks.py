"""Terms that read the response at other times, and so can leak it into a forecast."""

from collections.abc import Iterable
from typing import NamedTuple

from macv_sm._core.timeline import Timeline
from macv_sm._inputs.sample import Sample
from macv_sm._inputs.scope import names_in
from macv_sm._inputs.shifts import readings, shifts_in
from macv_sm.exceptions import FormulaError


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


def _latest(response: Iterable[str], sample: Sample) -> dict[str, int]:
    """The last offset at which the response reads each of its columns."""
    read = [entry for code in response for entry in _columns_by_offset(code, sample)]
    return {name: offset for name, offset, _ in sorted(read, key=lambda entry: entry[1])}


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


def unchecked_term(response: tuple[str, ...], codes: Iterable[str], sample: Sample) -> str:
    """The first that reads the response's columns in other rows by its own means, as y.shift() does; or ''."""
    read = _latest(response, sample).keys()
    suspects = (code for code in [*response, *codes] if read & set(names_in(code)[0]))
    return next((code for code in suspects if not sample.learnt(code).is_row_wise), "")


def refuse_leaks(response: tuple[str, ...], codes: Iterable[str], sample: Sample, timeline: Timeline) -> None:
    horizon, gap = timeline.horizon, 0 if timeline.shares_times else timeline.horizon
    if (ahead := max(_latest(response, sample).values(), default=0)) > gap:
        raise FormulaError(
            f"The response {response[0]} is a lead of {ahead} steps, so at a horizon of {gap} the training rows "
            f"would hold responses from after the forecast is made. Use a horizon of at least {ahead}."
        )
    for code, lag in shifted_responses(response, codes, sample):
        if lag < horizon:
            what = "a lead of the response" if lag < 0 else f"the response at lag {lag}"
            raise FormulaError(
                f"{code} holds {what}, which a forecast at a horizon of {horizon} cannot know. Use lags of at least "
                f"{horizon}."
            )
