"""What a saved formula may use without ``trust=True``: nothing that runs a string or a callable, or that writes."""

import builtins
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._inputs.formula.scope import BUILT_IN


class Use(NamedTuple):
    """``effect`` names the rule in ``bounds`` for the result. Arguments that are not listed are refused."""

    effect: str
    positional: list[str]
    keywords: list[str]


def _uses(*rows: tuple[str, str, str]) -> dict[str, Use]:
    """Return each name's use, from rows of (names, effect, parameters). Parameters after a * are given by keyword."""
    return {
        name: Use(effect, parameters.partition("*")[0].split(), parameters.replace("*", "").split())
        for names, effect, parameters in rows
        for name in names.split()
    }


def _by_identity(owner: Mapping[str, object], *rows: tuple[str, str, str]) -> dict[int, Use]:
    """Return the uses by the identity of each function, so that a function is the same under any name."""
    return {id(owner[name]): use for name, use in _uses(*rows).items()}


# The first parameter is the object that owns the method.
METHODS = _uses(
    ("abs copy", "same", "x"),
    ("to_list tolist", "sequence", "x"),
    ("to_numpy", "same", "x * dtype"),
    ("clip", "same", "x lower upper * min max"),
    ("fillna", "same", "x value"),
    ("ffill bfill", "same", "x * limit"),
    ("mask where", "same", "x cond other"),
    ("shift", "same", "x periods * fill_value"),
    ("diff pct_change", "same", "x periods"),
    ("cummax cummin", "same", "x"),
    ("cumsum", "running", "x"),
    ("round", "round", "x decimals"),
    ("astype", "same", "x dtype"),
    ("isna isnull notna notnull total_seconds", "number", "x"),
    ("between", "number", "x left right inclusive"),
    ("eq ne lt le gt ge", "number", "x other"),
    ("isin", "membership", "x values"),
    ("map", "mapped", "x table"),
    ("replace", "lookup", "x table"),
    ("mean median sum", "total", "x * skipna"),
    ("std var", "total", "x * ddof skipna"),
    ("count nunique", "count", "x"),
    ("max min", "extreme", "x * skipna"),
    ("quantile", "quantile", "x q * interpolation"),
    # Of dates and text.
    ("normalize", "same", "x"),
    ("floor ceil", "same", "x freq"),
    ("tz_convert tz_localize", "same", "x tz"),
    ("to_period", "text", "x freq"),
    ("day_name month_name lower upper title capitalize casefold", "text", "x"),
    ("strip lstrip rstrip", "text", "x to_strip"),
    ("slice", "text", "x start stop step"),
    ("len isalpha isdigit isnumeric islower isupper", "number", "x"),
    ("startswith endswith", "number", "x pat * na"),
    ("contains", "search", "x pat * case na regex"),
)
ATTRIBUTES = _uses(
    ("cat dt iloc str values", "same", ""),
    ("date time", "text", ""),
    ("codes year quarter month day hour minute second microsecond days seconds microseconds", "number", ""),
    ("weekday dayofweek day_of_week dayofyear day_of_year days_in_month daysinmonth is_leap_year", "number", ""),
    ("is_month_start is_month_end is_quarter_start is_quarter_end is_year_start is_year_end", "number", ""),
)
FUNCTIONS = {
    **_by_identity(
        vars(builtins),
        ("abs", "same", "x"),
        ("bool float", "scalar", "x"),
        ("int", "whole", "x"),
        ("round", "round", "x ndigits"),
        ("pow", "power", "x other"),
        ("len", "count", "x"),
        ("sum", "total", "x"),
        ("max min", "extreme", "x other third fourth"),
        ("str", "spelling", "x"),
        ("list tuple", "sequence", "x"),
        ("range", "range", "start stop step"),
    ),
    **_by_identity(
        vars(math),
        ("acos asin atan cos cosh erf exp expm1 fabs log10 log1p log2 radians sin sinh sqrt tan tanh", "scalar", "x"),
        ("log pow", "scalar", "x other"),
        ("ceil floor", "whole", "x"),
    ),
    **_by_identity(
        vars(np),
        ("array asarray", "array", "x dtype"),
        ("column_stack", "stack", "x"),
        ("clip", "same", "x a_min a_max * min max"),
        ("where", "same", "cond x other"),
        ("nan_to_num", "same", "x * nan posinf neginf"),
        ("round around", "round", "x decimals"),
        ("cumsum", "running", "x"),
        ("digitize", "membership", "x bins right"),
        ("isin", "membership", "x values * invert"),
        ("mean median sum nanmean nanmedian nansum ptp", "total", "x"),
        ("std var nanstd nanvar", "total", "x * ddof"),
        ("max min nanmax nanmin", "extreme", "x"),
        ("percentile quantile nanpercentile nanquantile", "quantile", "x q * method"),
        ("linspace", "grid", "start stop num endpoint"),
        ("arange", "range", "start stop step"),
        ("datetime64 timedelta64", "scalar", "x unit"),
        ("float32 float64 int32 int64", "number", "x"),
    ),
    **_by_identity(
        vars(pd),
        ("cut", "bands", "x bins right labels * include_lowest precision duplicates ordered"),
        ("qcut", "bands", "x q labels * precision duplicates"),
        ("Categorical", "bands", "x categories ordered"),
        ("isna notna", "number", "x"),
        ("Timestamp", "scalar", "x month day * year hour minute second tz unit"),
        ("Timedelta", "scalar", "x unit * weeks days hours minutes seconds milliseconds"),
        ("to_timedelta", "number", "x unit"),
        ("to_datetime", "number", "x * format dayfirst utc unit errors"),
        ("to_numeric", "whole", "x errors"),
    ),
    **_by_identity(
        BUILT_IN,
        ("I", "same", "x"),
        ("center", "running", "x"),
        ("standardize scale", "running", "x center rescale ddof"),
        ("C", "factor", "data contrast levels"),
        ("Treatment", "coding", "reference"),
        ("Sum", "coding", "omit"),
        ("Poly", "coding", "scores"),
        ("Helmert Diff", "coding", ""),
        ("ContrastMatrix", "coding", "matrix column_suffixes"),
        ("bs", "spline", "x df knots degree include_intercept lower_bound upper_bound"),
        ("cr cc", "spline", "x df knots lower_bound upper_bound constraints"),
        ("ps", "spline", "x df degree"),
        ("poly", "spline", "x degree raw"),
        ("te", "tensor", "x other third fourth * constraints"),
    ),
}

CONTRASTS = [BUILT_IN[name] for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")]
_SIZED = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)] + ["float32", "float64"]
NUMBER_TYPES = [
    *(bool, int, float, np.bool_, *(getattr(np, name) for name in _SIZED)),
    *("bool", "boolean", "int", "float", "f4", "f8", "i4", "i8", "Int8", "Int16", "Int32", "Int64", "Float64", *_SIZED),
    *(f"{kind}64[{unit}]" for kind in ("datetime", "timedelta") for unit in ("Y", "M", "D", "s", "ms", "us", "ns")),
]
TEXT_TYPES = [str, object, "str", "string", "object", "category"]
