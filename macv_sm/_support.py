"""Small things that every layer uses."""

import copy
import os
import sys
import warnings
from collections.abc import Hashable, Iterable
from types import FrameType
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = np.ndarray

T = TypeVar("T")

_PACKAGE = os.path.dirname(__file__) + os.sep


def outside_frame() -> tuple[FrameType, int]:
    """The nearest stack frame outside this package, and its distance from the caller."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's own line."""
    warnings.warn(message, category, stacklevel=outside_frame()[1])


def plain(value: Any) -> Any:
    """A NumPy scalar as the Python one, so that messages show 3 and not np.int64(3)."""
    if type(value) is tuple:
        return tuple(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def listing(values: Iterable[Hashable], most: int = 5) -> str:
    """The first few values, for a message."""
    items = list(values)
    shown = ", ".join(repr(plain(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def same_columns(first: Array, second: Array) -> bool:
    """Equal up to rounding, whatever each column's units."""
    return first.shape == second.shape and bool((np.abs(first - second) <= 1e-9 * np.abs(second).max(axis=0)).all())


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def decimals(value: float, places: int) -> str:
    """Format a number to that many decimal places, or to more where it would have under three significant figures."""
    if value == 0 or not np.isfinite(value):
        return f"{value:.{places}f}"
    exponent = int(f"{value:.2e}".partition("e")[2])
    return f"{value:.{max(places, 2 - exponent)}f}" if exponent >= -4 else f"{value:.2e}"


def percent(share: float) -> str:
    """Format a share to three significant figures, or to more where it would otherwise pass for the whole."""
    places = int(-np.floor(np.log10(100 - 100 * share))) if 0.999 < share < 1 - 1e-9 else 0
    return f"{decimals(100 * share, places)}%"


def _figures_to_show(alpha: float) -> int:
    """Return the figures that 1 - alpha needs: six, or more if it starts with many nines."""
    return int(np.clip(2 - np.floor(np.log10(alpha)), 6, 16))


def confidence_level(alpha: float) -> str:
    """The level of an interval as it was asked for, such as '95%' or '99.9999%'."""
    return f"{100 * (1 - alpha):.{_figures_to_show(alpha)}g}%"


def bound_headings(alpha: float) -> list[str]:
    """The headings of an interval's two columns, such as '[0.025' and '0.975]'."""
    figures = _figures_to_show(alpha / 2)
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:.{figures}g}]"]


def private_copy(value: T) -> T:
    """Return a deep copy, so that later changes to the caller's object change no result.

    An object that cannot be copied is used as it is.
    """
    try:
        return copy.deepcopy(value)
    except (TypeError, copy.Error, NotImplementedError):
        return value


def median_of_cases(values: Array, cases: Array | None) -> float:
    """``np.median`` of the values repeated by their whole numbers of ``cases``, without repeating them."""
    if cases is None:
        return float(np.median(values))
    order = np.argsort(values)
    so_far = np.cumsum(cases[order])
    return float(values[order[np.searchsorted(so_far, [(so_far[-1] + 1) // 2, so_far[-1] // 2 + 1])]].mean())


def horner(x: Array, coefficients: list[float] | Array) -> Array:
    """The polynomial with these ``coefficients``, the constant first. It works in place, unlike NumPy's."""
    total = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def slices(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into runs of that ``size``. The last may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
