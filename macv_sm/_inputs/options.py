"""The keywords that all entry functions share, checked once."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

import numpy as np

from macv_sm._checks import choose, in_range, whole_number
from macv_sm._support import Array, listing
from macv_sm.exceptions import InputError, InputTypeError

Candidates: TypeAlias = Literal["all", "nested", "screen", "search"] | Iterable[str]
CrossValidation: TypeAlias = Literal["seal", "exact"] | int | Iterable[tuple[Any, Any]]
Engine: TypeAlias = Literal["auto", "statsmodels"]
Missing: TypeAlias = Literal["drop", "raise"]
Keep: TypeAlias = str | Iterable[str] | None

MAX_CANDIDATES = 65_536


@dataclass(frozen=True)
class Options:
    candidates: Any = "all"
    keep: Any = None
    max_terms: int | None = None
    cv: Any = "seal"
    guard: bool = True
    loss: Any = None
    engine: str = "auto"
    missing: str = "drop"
    n_jobs: int | None = None
    progress: bool | None = None
    seed: int | None = 0
    max_candidates: int = MAX_CANDIDATES
    max_memory: float | None = None


def read_options(arguments: Mapping[str, Any]) -> Options:
    """The shared keywords among an entry function's ``arguments``."""
    given = {field.name: arguments[field.name] for field in fields(Options) if field.name in arguments}
    for name in ("candidates", "keep"):
        if isinstance(given.get(name), Iterable) and not isinstance(given[name], str):
            given[name] = list(given[name])  # our own copy, and a generator is read once
    options = Options(**given)
    choose(options.engine, ("auto", "statsmodels"), "engine")
    choose(options.missing, ("drop", "raise"), "`missing` option")
    if isinstance(options.cv, str):
        choose(options.cv, ("seal", "exact"), "`cv` option")
    elif isinstance(options.cv, numbers.Number):
        whole_number(options.cv, "cv", 2)
    elif not isinstance(options.cv, Iterable):
        raise InputTypeError(
            "`cv` must be 'seal', 'exact', a number of folds or an iterable of (train, test) row positions. "
            "For a scikit-learn splitter pass splitter.split(data)."
        )
    if not isinstance(options.guard, bool | np.bool_):
        raise InputTypeError(f"`guard` must be True or False, not {options.guard!r}.")
    if options.max_terms is not None:
        whole_number(options.max_terms, "max_terms", 0)
    whole_number(options.max_candidates, "max_candidates", 1)
    if options.max_memory is not None:
        in_range(options.max_memory, "max_memory", 0, np.inf, closed=True)
    check_run_options(options.n_jobs, options.seed)
    return options


def check_run_options(n_jobs: Any, seed: Any) -> None:
    if n_jobs is not None and whole_number(n_jobs, "n_jobs", -1024) == 0:
        raise InputError("`n_jobs` cannot be 0. Use 1 for no workers, or -1 for one per core.")
    if seed is not None:
        whole_number(seed, "seed", 0)


def read_splits(splits: Iterable[Any], sorted_place: Array) -> list[tuple[Array, Array]]:
    """The user's splits in model order. ``sorted_place`` maps their row positions, -1 for a dropped row."""
    result = []
    tested = np.zeros(len(sorted_place), dtype=int)
    for number, split in enumerate(splits, 1):
        try:
            train, test = split
        except (TypeError, ValueError):
            raise InputError(f"Split {number} of `cv` is not a (train, test) pair.") from None
        train, test = (_positions(rows, len(sorted_place), number) for rows in (train, test))
        if len(both := np.intersect1d(train, test)):
            raise InputError(f"Split {number} of `cv` trains on the rows it tests: {listing(both)}.")
        tested[test] += 1
        train, test = (np.sort(places[places >= 0]) for places in (sorted_place[train], sorted_place[test]))
        if len(test) and not len(train):
            raise InputError(f"Split {number} of `cv` has no training rows.")
        if len(test):
            result.append((train, test))
    if tested.max() > 1:
        raise InputError(
            f"`cv` tests row {np.argmax(tested)} more than once. Each row has one leave-out prediction, so "
            "the test sets must not overlap."
        )
    if not result:
        raise InputError("`cv` has no split with test rows. If it is a generator, it may be used up.")
    return result


def _positions(rows: Any, total: int, number: int) -> Array:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (total,):
        return np.flatnonzero(rows)
    if rows.size == 0:
        return np.zeros(0, dtype=int)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= total:
        raise InputError(f"Split {number} of `cv` must hold row positions from 0 to {total - 1}.")
    if len(np.unique(rows)) < len(rows):
        raise InputError(f"Split {number} of `cv` lists a row twice.")
    return rows
