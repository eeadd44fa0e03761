"""Checks of single arguments, whose errors offer the nearest valid spelling."""

import difflib
import functools
import inspect
import numbers
import re
from collections.abc import Callable, Hashable, Iterable
from typing import ParamSpec, SupportsInt, TypeVar, cast

from macv_sm._support import listing
from macv_sm.exceptions import InputError, InputTypeError

P = ParamSpec("P")
R = TypeVar("R")


_VISITS = "Its units are subjects, whose rows are correlated visits and not cases that are alike."
_AFTER_THE_FIT = "For a survey's errors, call get_robustcov_results(strata=...) on the result."
_IN_THE_FAMILY = "The link belongs to `family`: 'probit', 'cloglog', or a statsmodels family with any link."
# What to do without a keyword that other functions have. The nearest name would often be bad advice.
_INSTEAD = {
    ("gee_average", "freq_weights"): f"{_VISITS} For independent cases use glm_average.",
    ("correlation_average", "freq_weights"): _VISITS,
    ("sar_average", "freq_weights"): "Each of its rows is one place, with neighbours of its own, and cannot stand for "
    "several cases.",
    ("average", "freq_weights"): "Give freq_weights to the statsmodels models themselves.",
    ("mixed_average", "freq_weights"): "Repeat the rows, as in data.loc[data.index.repeat(counts)].",
    ("conditional_logit_average", "freq_weights"): "Repeat the sets, and give each copy a label of its own.",
    ("conditional_logit_average", "strata"): "Pass the matched sets as groups=.",
    ("iv_average", "strata"): "Its interval takes no survey's strata. Pass the sampling units as cluster=, with labels "
    "that differ between strata.",
    ("average", "strata"): _AFTER_THE_FIT,
    ("mixed_average", "strata"): _AFTER_THE_FIT,
    ("variance_average", "strata"): _AFTER_THE_FIT,
    ("mixed_average", "groups"): "Write the clusters in the formula, as in 'y ~ x + (1 | g)'.",
    ("mixed_average", "reml"): "Every candidate is fitted by maximum likelihood, as REML cannot compare fixed terms.",
    ("survival_average", "time"): "Write the time in the response, as in 'Surv(time, event) ~ x'.",
    ("survival_average", "absorb"): "For a baseline hazard in each level, write strata(g) in the formula.",
    ("glm_average", "link"): _IN_THE_FAMILY,
    ("gee_average", "link"): _IN_THE_FAMILY,
}


def _in_any_order(name: Hashable) -> tuple[str, ...]:
    """Return a label's terms in sorted order, with lag(x, 1) written as lag(x)."""
    return tuple(
        sorted(term.strip() for term in re.sub(r"((?:lag|lead|diff)\([^,]*), *1\)", r"\1)", str(name)).split("+"))
    )


def suggestion(given: Hashable, valid: Iterable[Hashable]) -> str:
    """A sentence that offers the nearest valid name, or lists them when none is near."""
    names = {str(name).casefold().strip(): name for name in valid}
    # The same terms in another order are the same candidate, however unlike the two labels look.
    terms = _in_any_order(str(given).casefold())
    close = [name for name in names if _in_any_order(name) == terms]
    close = close or difflib.get_close_matches(str(given).casefold().strip(), names, n=1, cutoff=0.6)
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
                hint = _INSTEAD.get((function.__name__, name), hint)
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
