"""Terms that read the response at other times, and so can leak it into a forecast."""

from collections.abc import Iterable
from typing import NamedTuple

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


def shifted_responses(response: Iterable[str], codes: Iterable[str], sample: Sample) -> list[ShiftedResponse]:
    """A column that both sides read at the row's own time, as a denominator may be, is the user's affair."""
    latest = _latest(response, sample)
    return [
        ShiftedResponse(code, latest[name] - offset)
        for code in codes
        for name, offset, is_shifted in _columns_by_offset(code, sample)
        if name in latest and (is_shifted or latest[name])
    ]


def refuse_leaks(response: tuple[str, ...], codes: Iterable[str], sample: Sample, horizon: int) -> None:
    if (ahead := max(_latest(response, sample).values(), default=0)) > horizon:
        raise FormulaError(
            f"The response {response[0]} is a lead of {ahead} steps, so at a horizon of {horizon} the training rows "
            f"would hold responses from after the forecast is made. Use a horizon of at least {ahead}."
        )
    for code, lag in shifted_responses(response, codes, sample):
        if lag < horizon:
            what = "a lead of the response" if lag < 0 else f"the response at lag {lag}"
            raise FormulaError(
                f"{code} holds {what}, which a forecast at a horizon of {horizon} cannot know. Use lags of at least "
                f"{horizon}."
            )
