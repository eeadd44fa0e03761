"""Checks of single arguments, whose errors offer the nearest valid spelling."""

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable, Iterable
from typing import ParamSpec, SupportsInt, TypeVar, cast

from macv_sm._support import listing
from macv_sm.exceptions import InputError, InputTypeError

P = ParamSpec("P")
R = TypeVar("R")


_WITHOUT_FREQUENCIES = {
    "gee_average": "Its units are subjects, whose rows are correlated visits and not cases that are alike. For "
    "independent cases use glm_average.",
    "correlation_average": "Its units are subjects, whose rows are correlated visits and not cases that are alike.",
    "sar_average": "Each of its rows is one place, with neighbours of its own, and cannot stand for several cases.",
    "average": "Give freq_weights to the statsmodels models themselves.",
}
_WITHOUT_STRATA = {
    "conditional_logit_average": "Pass the matched sets as groups=.",
    "iv_average": "Its interval takes no survey's strata. Pass the sampling units as cluster=, with labels that differ "
    "between strata.",
    **dict.fromkeys(
        ("average", "mixed_average", "variance_average"),
        "For a survey's errors, call get_robustcov_results(strata=...) on the result.",
    ),
}


def suggestion(given: Hashable, valid: Iterable[Hashable]) -> str:
    """A sentence that offers the nearest valid name, or lists them when none is near."""
    names = {str(name).casefold().strip(): name for name in valid}
    close = difflib.get_close_matches(str(given).casefold().strip(), names, n=1, cutoff=0.6)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"The choices are {listing(names.values(), 12)}."


def choose(given: str, valid: Iterable[str], what: str) -> str:
    """``given`` if it is one of ``valid``."""
    valid = list(valid)
    if isinstance(given, str) and given in valid:
        return given
    hint = suggestion(given, valid)
    # A name that looks alike may mean the opposite, as 'independence' does of 'm-dependent'.
    others = f" The choices are {listing(valid, 12)}." if hint.endswith("?") else ""
    raise InputError(f"Unknown {what} {given!r}. {hint}{others}")


def checks_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make an unknown keyword an error that offers the nearest known one."""
    known = set(inspect.signature(function).parameters) - {"self"}

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                hint = suggestion(name, sorted(known))
                if name in ("strength", "prior") and "rule" in known:
                    hint = f"Call .reweight('regularized', {name}=...) on the result."
                if name == "freq_weights":
                    hint = _WITHOUT_FREQUENCIES.get(function.__name__, hint)
                if name == "strata":
                    hint = _WITHOUT_STRATA.get(function.__name__, hint)
                raise InputTypeError(f"{function.__name__}() has no keyword {name!r}. {hint}")
        return function(*args, **kwargs)

    return checked


def whole_number(value: SupportsInt, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"`{name}` must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"`{name}` must be at least {least}, not {value}.")
    return int(value)


def in_range(value: float, name: str, low: float = 0, high: float = 1, *, closed: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"`{name}` must be a number, not {value!r}.")
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        raise InputError(f"`{name}` must lie {'' if closed else 'strictly '}between {low} and {high}, not {value}.")
    return number


def required(value: R | None, name: str) -> R:
    if value is None:
        raise InputError(f"`{name}` is needed: give a column name or one value per row.")
    return value


def as_list(given: R | Iterable[R], argument: str) -> list[R]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [cast(R, given)]
    if not items:
        raise InputError(f"`{argument}` is empty. Give at least one.")
    return items
