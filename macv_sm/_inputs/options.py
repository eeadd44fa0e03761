"""The keywords that all entry functions share, checked once, and which of them go with ``freq_weights``."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from macv_sm._checks import choose, in_range, suggestion, whole_number
from macv_sm._core.rules import OPTIMAL, RULES
from macv_sm._inputs.cv.places import SpatialBlocks
from macv_sm._inputs.cv.splits import RollingOrigin, UserSplit
from macv_sm._types import LossOption, PerRow
from macv_sm.exceptions import InputError, InputTypeError

Candidates: TypeAlias = Literal["all", "nested", "screen", "search", "path"] | Iterable[str]
CrossValidation: TypeAlias = Literal["seal", "exact"] | int | RollingOrigin | SpatialBlocks | Iterable[UserSplit]
Engine: TypeAlias = Literal["auto", "statsmodels"]
Missing: TypeAlias = Literal["drop", "raise"]
CovType: TypeAlias = Literal["encompassing", "unconditional"]
Keep: TypeAlias = str | Iterable[str] | None

MAX_CANDIDATES = 65_536
LIST_OF_FORMULAS = (
    "From a table of candidates, pass table['formula'].unique(): each is crossed with every structure, matrix or link."
)
COV_TYPES = ("encompassing", "unconditional")


class GivenByName(str):
    """A ``cv`` that the caller wrote out, where the same word as a default may mean ten folds."""


@dataclass(frozen=True)
class Options:
    candidates: Candidates = "all"
    keep: Keep = None
    max_terms: int | None = None
    min_terms: int = 0
    cv: CrossValidation = "seal"
    guard: bool = True
    loss: LossOption = None
    rule: str = OPTIMAL
    engine: Engine = "auto"
    missing: Missing = "drop"
    n_jobs: int | None = None
    progress: bool | None = None
    seed: int | None = 0
    max_candidates: int = MAX_CANDIDATES
    max_memory: float | None = None
    cov_type: CovType = "encompassing"

    @property
    def has_default_cv(self) -> bool:
        return isinstance(self.cv, str) and not isinstance(self.cv, GivenByName)

    @property
    def asks_for_seal(self) -> bool:
        return self.cv == "seal"


def read_options(arguments: Mapping[str, Any]) -> Options:
    """The shared keywords among an entry function's ``arguments``."""
    given = {field.name: arguments[field.name] for field in fields(Options) if field.name in arguments}
    if hasattr(given.get("candidates"), "columns"):
        raise InputTypeError(f"`candidates` cannot be a table. {LIST_OF_FORMULAS}")
    for name in ("candidates", "keep", "cv"):
        if isinstance(given.get(name), Iterable) and not isinstance(given[name], str):
            given[name] = list(given[name])  # our own copy, and a generator is read once
    options = Options(**given)
    choose(options.engine, ("auto", "statsmodels"), "engine")
    if not isinstance(options.rule, str):
        raise InputTypeError("`rule` must be a name, such as 'regularized'. Pass weights of your own to reweight().")
    choose(options.rule, RULES, "rule")
    choose(options.cov_type, COV_TYPES, "cov_type")
    choose(options.missing, ("drop", "raise"), "`missing` option")
    if isinstance(options.cv, str):
        if options.cv not in (named := ("seal", "exact")):
            raise InputError(
                f"Unknown `cv` option {options.cv!r}. {suggestion(options.cv, list(named))} It may also be a number of "
                "folds, RollingOrigin(...), SpatialBlocks(...) or your own splits."
            )
    elif isinstance(options.cv, numbers.Number):
        whole_number(cast(int, options.cv), "cv", 2)
    elif not isinstance(options.cv, Iterable | RollingOrigin | SpatialBlocks):
        raise InputTypeError(
            "`cv` must be 'seal', 'exact', a number of folds, RollingOrigin(...), SpatialBlocks(...) or an iterable of "
            "(train, test) row positions. For a scikit-learn splitter pass splitter.split(data)."
        )
    if not isinstance(options.guard, bool | np.bool_):
        raise InputTypeError(f"`guard` must be True or False, not {options.guard!r}.")
    if options.max_terms is not None:
        whole_number(options.max_terms, "max_terms", 0)
    whole_number(options.min_terms, "min_terms", 0)
    whole_number(options.max_candidates, "max_candidates", 1)
    if options.max_memory is not None:
        in_range(options.max_memory, "max_memory", 0, np.inf, closed=True)
    check_run_options(options.n_jobs, options.seed)
    return options


def check_run_options(n_jobs: int | None, seed: int | None) -> None:
    if n_jobs is not None and whole_number(n_jobs, "n_jobs", -1024) == 0:
        raise InputError("`n_jobs` cannot be 0. Use 1 for no workers, or -1 for one per core.")
    if seed is not None:
        whole_number(seed, "seed", 0)


def refuse_other_units(options: Options, extras: PerRow) -> None:
    """Refuse the options under which the cases of a row cannot be left out one by one."""
    if extras.get("time") is not None:
        raise InputError(
            "freq_weights= does not go with time=: a row of a series or panel is the one observation at its time, "
            "which lags, forward schemes and the errors rely on. For counts by period, leave out time= and put the "
            "period in the formula or in cluster=."
        )
    if not isinstance(options.cv, str | int | np.integer):
        held = "SpatialBlocks" if isinstance(options.cv, SpatialBlocks) else "this `cv`"
        raise InputError(
            f"freq_weights= does not go with {held}, which holds out whole rows, and so all the cases of a cell at "
            "once. Leave cv out, or give a number of folds, which are drawn among the cases."
        )


def option_that_needs_rows(options: Options, extras: PerRow) -> str:
    """The first of the shared options that needs a row for each case, or ''."""
    needs = {
        "groups=": extras.get("groups") is not None,
        "strata= without cluster=": extras.get("strata") is not None and extras.get("cluster") is None,
        f"cv={options.cv}": not isinstance(options.cv, str),
        f"candidates={options.candidates!r}": options.candidates in ("path", "screen"),
        "engine='statsmodels'": options.engine == "statsmodels",
    }
    return next((option for option, is_given in needs.items() if is_given), "")
