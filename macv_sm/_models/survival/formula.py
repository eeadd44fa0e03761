"""``Surv()`` and ``strata()`` in a formula, as in R, and the checks on the times and events that they name."""

import ast
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from macv_sm._inputs.formula.extent import syntax_of
from macv_sm._inputs.formula.factors import finite_numbers
from macv_sm._inputs.formula.parsing import Formula, parse, right_side, term_name
from macv_sm._inputs.formula.scope import names_in, quoted_name
from macv_sm._inputs.options import Options
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables.hints import refuse_numbers_as_text
from macv_sm._support import Array, listing, plain
from macv_sm.exceptions import FormulaError, InputError

_FORM = "Write 'Surv(time, event) ~ x', or 'Surv(start, stop, event) ~ x' for late entry or covariates that change."
IN_PERIODS = "Split the rows into periods, with Surv(start, stop, event), and let the effect differ between them."
_ELSEWHERE = {
    "cluster": "Pass that column as cluster=.",
    "frailty": "There are no frailties. Pass that column as cluster=, or write strata().",
    "tt": IN_PERIODS,
}
# Times closer than this share of their mean are one time, which arithmetic has rounded in two ways. R does the same.
_SAME_TIME = 1.5e-8
_MOST_CODES = 12


class SurvivalFormula(NamedTuple):
    """The response of the ``terms`` is the stop, the event and any start. ``strata`` has the code of each factor."""

    name: str
    terms: Formula
    strata: list[str]


def _call(code: str, name: str) -> ast.Call | None:
    node = syntax_of(code).body if code.startswith(name) and not code.isidentifier() else None
    return node if isinstance(node, ast.Call) and getattr(node.func, "id", "") == name else None


def _as_factor(node: ast.expr) -> str:
    return ast.unparse(node) if isinstance(node, ast.Name | ast.Call) else f"I({ast.unparse(node)})"


def is_survival(formula: Formula) -> bool:
    return len(formula.response) == 1 and _call(formula.response[0], "Surv") is not None


def without_strata(options: Options, strata: list[str]) -> Options:
    """Every candidate has the formula's strata, so ``keep`` and listed candidates may name them or not."""

    def terms_of(text: str) -> str:
        if not isinstance(text, str) or not (text.startswith("Surv") or "strata" in text):
            return text
        side = read_formula(text if text.startswith("Surv") else f"Surv(time, event) ~ {text}")
        if not set(side.strata) <= set(strata):
            raise FormulaError(f"Every candidate has the same strata, so write those of {text!r} in the formula.")
        return right_side(list(map(term_name, side.terms.terms)), True)

    def each(given: Any) -> Any:
        return list(map(terms_of, given)) if isinstance(given, Iterable) and not isinstance(given, str) else given

    keep = [options.keep] if isinstance(options.keep, str) else options.keep
    return replace(options, candidates=each(options.candidates), keep=each(keep))


def read_formula(text: str) -> SurvivalFormula:
    if re.search(r"\boffset\(", str(text)):
        raise FormulaError("survival_average takes no offset. Write that column as a term, and put it in keep=.")
    formula = parse(text)
    if len(formula.response) != 1 or (call := _call(formula.response[0], "Surv")) is None:
        raise FormulaError(f"The response must be a call of Surv, not {formula.left}. {_FORM}")
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    parts = [*call.args, *(named.pop(name) for name in ("time", "time2", "event") if name in named)]
    if named or len(parts) not in (2, 3):
        kinds = " Only right censoring is served, and not left or interval censoring." * ("type" in named)
        raise FormulaError(f"Cannot read {formula.left}.{kinds} {_FORM}")
    *start, stop, event = map(_as_factor, parts)
    terms, strata = [], []
    for term in formula.terms:
        for name, remedy in _ELSEWHERE.items():
            if any(_call(code, name) for code in term):
                raise FormulaError(f"{':'.join(term)} does not belong in the formula. {remedy}")
        if not any(calls := [_call(code, "strata") for code in term]):
            terms.append(term)
        elif len(term) > 1 or calls[0] is None or calls[0].keywords or not calls[0].args:
            raise FormulaError(
                f"Cannot read {':'.join(term)}: strata() is a term by itself, and lists columns. For an effect that "
                "differs between strata, write x:C(g) + strata(g)."
            )
        else:
            strata += [f"C({ast.unparse(node)})" for node in calls[0].args]
    of_terms = replace(formula, response=(stop, event, *start), terms=tuple(terms), intercept=True)
    return SurvivalFormula(formula.left, of_terms, list(dict.fromkeys(strata)))


def _first(sample: Sample, is_wrong: Array) -> str:
    return f"row {plain(sample.index[np.argmax(is_wrong)])!r}"


def _times(code: str, sample: Sample) -> Array:
    value = sample.value(code)
    if not value.is_numeric or value.data.ndim != 1:
        if value.data.ndim == 1 and value.data.dtype.kind not in "Mm":
            refuse_numbers_as_text(value.data, code)
        remedy = {"m": f"Take {code}.dt.days.", "M": "From dates, take (end - begin).dt.days."}
        advice = remedy.get(value.data.dtype.kind, "Convert it with astype(float).")
        raise InputError(f"The time {code} must be one column of numbers. {advice}")
    if ((times := finite_numbers(value, code, sample.index)[:, 0]) < 0).any():
        raise InputError(
            f"The time {code} is negative in {_first(sample, times < 0)}. Count it from the start of follow-up, and "
            "make any code for a missing time NaN."
        )
    return times


def _events(code: str, sample: Sample) -> Array:
    values = np.asarray(sample.value(code).data)
    if values.ndim != 1:
        raise InputError(f"The event {code} must be one column.")
    if (levels := set(values.tolist())) - {0, 1}:
        column = code if code.isidentifier() or quoted_name(syntax_of(code).body) else names_in(code)[0][0]
        listed = sorted(levels, key=str)
        likely = [code for code in listed if not isinstance(code, str) or re.match("(?i)dea[dt]|died|yes|event", code)]
        example = repr(likely[-1]) if likely else "..."
        remedy = f"Say which value is the event, as in Surv(..., {column} == {example})."
        raise InputError(
            f"The event {code} must be 0 and 1, or False and True, but has {listing(listed)}. "
            + (remedy if len(listed) <= _MOST_CODES else "The time comes first, and the event last.")
        )
    if 1 not in levels:
        raise InputError(f"There are no events: {code} is 0 or False in every row used.")
    return values.astype(float)


def read_follow_up(codes: tuple[str, ...], sample: Sample) -> tuple[Array, Array, Array]:
    """Return the starts, the stops and the events, in the caller's order."""
    stop, event = _times(codes[0], sample), _events(codes[1], sample)
    start = _times(codes[2], sample) if codes[2:] else np.zeros(len(stop))
    times, places = np.unique(np.concatenate([[0], start, stop]), return_inverse=True)
    is_new = np.diff(times, prepend=-np.inf) > _SAME_TIME * np.minimum(times.mean(), times)
    start, stop = times[is_new][np.cumsum(is_new) - 1][places[1:]].reshape(2, -1)
    if (is_wrong := (stop <= start) & (start > 0)).any():
        row = np.argmax(is_wrong)
        raise InputError(
            f"In {_first(sample, is_wrong)} the stop, {stop[row]:g}, is not after the start, {start[row]:g}. Write "
            "Surv(start, stop, event) in that order, and remove any row that was never at risk."
        )
    if not stop[event == 1].any():
        raise InputError(
            f"Every event is at time 0, so {codes[0]} says nothing. Use glm_average with family='binomial'."
        )
    if sample.has_subjects:
        _refuse_overlaps(start, stop, sample)
    elif sample.is_fresh and "cluster" not in sample.extras:
        _refuse_unnamed_subjects(start, stop, sample)
    return start, stop, event


def _refuse_overlaps(start: Array, stop: Array, sample: Sample) -> None:
    order = np.lexsort([stop, start, sample.units.codes])
    is_same = np.diff(sample.units.codes[order]) == 0
    if (is_early := is_same & ((start[order[1:]] < stop[order[:-1]]) | (start[order[1:]] == 0))).any():
        earlier, later = order[np.argmax(is_early) :][:2]
        raise InputError(
            f"Subject {plain(sample.units.labels[sample.units.codes[later]])!r} has intervals that overlap: "
            f"({start[earlier]:g}, {stop[earlier]:g}] and ({start[later]:g}, {stop[later]:g}]. groups= is for the "
            "periods of one subject, with Surv(start, stop, event). For several subjects that belong together, such as "
            "a litter or a patient's two eyes, use cluster=."
        )


def _refuse_unnamed_subjects(start: Array, stop: Array, sample: Sample) -> None:
    """Refuse rows that look like the periods of subjects: many start just when the row before them stops.

    Under late entry that happens only by chance, and then as often with any other row.
    """
    is_late, stops = start > start.min(), np.sort(stop)
    continuing = np.flatnonzero(is_late[1:] & (start[1:] == stop[:-1])) + 1
    by_chance = (np.searchsorted(stops, start[is_late], "right") - np.searchsorted(stops, start[is_late])).sum() / len(
        stop
    )
    if len(continuing) > max(4, is_late.sum() / 5, 3 * by_chance):
        raise InputError(
            f"{len(continuing):,} rows start when the row before them stops, first row "
            f"{plain(sample.index[continuing[0]])!r}, so they seem to be periods of the same subjects. Pass the "
            "subjects as groups=. If each row is a subject of its own, say so with groups=range(len(data))."
        )
