"""Columns of any table as plain pandas columns: float, bool, text, category or date."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import cast

import numpy as np
import pandas as pd
from pandas.api import types

from macv_sm._checks import suggestion
from macv_sm._support import Array, listing, plain, warn
from macv_sm._types import Column, Table
from macv_sm.exceptions import DataWarning, InputError, InputTypeError

# Digits with the dressing that spreadsheets add: signs, currency, separators, per cent.
_NUMBER_LIKE = re.compile(r"[\s(]*[-+<>\u2212]?\s*[$€£]?\s*[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?[\s%$€£)]*")
_DATE_LIKE = re.compile(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4})([ T].*)?")
_MISSING_MARKS = frozenset({".", "..", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a", "missing"})


def as_frame(data: Table, argument: str = "data") -> pd.DataFrame:
    """``data`` as a pandas frame, which may be the caller's own and must not be changed."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which may be absent
            return pd.DataFrame(cast(pd.DataFrame, data).to_dict(as_series=False))
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            single = isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame(data, index=[0] if single else None)
        except ValueError as error:
            raise InputError(f"The columns of `{argument}` do not form a table: {error}.") from None
    raise InputTypeError(
        f"`{argument}` must be a pandas or polars DataFrame or a dict of columns, not {type(data).__name__}."
    )


def has_column(frame: pd.DataFrame, name: str) -> bool:
    return name in frame.columns or name in frame.index.names


def absent_column(frame: pd.DataFrame, name: str, user: str) -> str:
    """The message for a column that is not there, with the likeliest reason."""
    message = f"{user} needs the column {name!r}, which is not in the data."
    for header in map(str, frame.columns):
        for separator in ";\t|,":
            if separator in header and name in [part.strip('"\ufeff ') for part in header.split(separator)]:
                return f"{message} The header {header!r} was not split: read the file with sep={separator!r}."
        if header == f"ï»¿{name}" or header == f"\ufeff{name}":
            return f"{message} {header!r} starts with a byte-order mark: read with encoding='utf-8-sig'."
    if sum(str(header).startswith("Unnamed: ") for header in frame.columns) > frame.shape[1] / 2:
        return f"{message} Most columns are unnamed: if a title stands above the header, use skiprows=."
    return f"{message} {suggestion(name, frame.columns)}"


def column(frame: pd.DataFrame, name: str, user: str) -> pd.Series:
    """The column or index level ``name``, made plain and indexed by position."""
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise InputError(f"The data have {values.shape[1]} columns called {name!r}. Rename all but one.")
    elif name in frame.index.names:
        values = frame.index.get_level_values(name).to_series()
    else:
        raise InputError(absent_column(frame, name, user))
    return plain_column(values)


def column_or_array(frame: pd.DataFrame, given: Column, argument: str) -> pd.Series:
    """An argument such as ``groups``, which names a column or gives one value per row."""
    if isinstance(given, str):
        return column(frame, given, f"`{argument}`")
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        if given.index.is_unique and frame.index.isin(given.index).all():
            given = given.loc[frame.index]
        elif not given.index.equals(pd.RangeIndex(len(given))):
            raise InputError(
                f"The index of `{argument}` does not match the data's. "
                f"Pass a column name, or {argument}.to_numpy() to match by position."
            )
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if np.shape(given) != (len(frame),):
        raise InputError(
            f"`{argument}` must be a column name or have one value for each of the {len(frame)} rows; "
            f"its shape is {np.shape(given)}."
        )
    return plain_column(pd.Series(given))


def plain_column(values: pd.Series) -> pd.Series:
    """A copy without nullable, Arrow or narrow types, in which blank text counts as missing."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        array = values.to_numpy()
        wide = {"i": np.int64, "u": np.int64, "f": np.float64}.get(dtype.kind, dtype)
        return pd.Series(array.astype(dtype if dtype == np.uint64 else wide), copy=False)
    values = values.reset_index(drop=True)
    if isinstance(dtype, pd.CategoricalDtype):
        return values.cat.remove_categories([level for level in dtype.categories if _is_blank(level)])
    if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        return values.copy()
    objects = values.to_numpy(dtype=object, na_value=None).copy()
    kind = types.infer_dtype(objects, skipna=True)
    if kind in ("string", "mixed", "mixed-integer"):
        objects[[_is_blank(value) for value in objects]] = None
        kind = types.infer_dtype(objects, skipna=True)
    series = pd.Series(objects, dtype=object)
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return series.astype(float)
    if kind in ("datetime", "datetime64", "date"):
        return pd.to_datetime(series, utc=getattr(series.dropna().iloc[0], "tzinfo", None) is not None)
    return series  # integers and booleans stay objects, exact, until their missing rows are gone


def complete_column(values: pd.Series, rows: Array | None = None) -> pd.Series:
    """The given rows of a plain column, none of them missing, in their simplest type."""
    if rows is not None:
        values = values.iloc[rows].reset_index(drop=True)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if values.dtype == object and types.infer_dtype(values) != "string":
        return values.infer_objects()
    return values


def _is_blank(value: Hashable) -> bool:
    return isinstance(value, str) and not value.strip()


def _is_number(value: Hashable) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)


def _reads_as_float(value: str | float) -> bool:
    try:
        return bool(np.isfinite(float(value)))
    except (TypeError, ValueError):
        return False


def refuse_numbers_as_text(values: pd.Series, name: str, remedy: str = "") -> None:
    """Stop a column of numbers or dates that was read as text from turning into dummies."""
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not declared and values.dtype != object:
        return
    levels = list(values.dropna().unique())
    dates = [v for v in levels if isinstance(v, datetime.date) or _DATE_LIKE.fullmatch(str(v))]
    if not declared and 2 * len(dates) > len(levels):
        raise InputError(
            f"{name!r} holds dates as text, such as {plain(dates[0])!r}. Convert it with pd.to_datetime "
            f"and then to a number, such as days since the start.{remedy}"
        )
    marks = [v for v in levels if isinstance(v, str) and v.strip().casefold() in _MISSING_MARKS]
    numeric = [v for v in levels if _is_number(v) or (isinstance(v, str) and _NUMBER_LIKE.fullmatch(v))]
    if not numeric or 2 * len(numeric) < len(levels) - len(marks):
        return
    offenders = [v for v in levels if not _reads_as_float(v)]
    if declared and (not offenders or (not marks and len(levels) <= 12)):
        return  # categories such as 1, 2, "3 or more" were asked for by the dtype
    example = plain((offenders or levels)[0])
    raise InputError(
        f"{name!r} holds numbers as text, such as {example!r}. Read the file with na_values=, decimal= or "
        f"thousands=, or convert it with pd.to_numeric.{remedy}"
    )


def _canonical(label: str) -> str:
    """A label without what the eye skips: case, spacing, control characters, Unicode forms, a final stop."""
    text = unicodedata.normalize("NFKC", label).casefold()
    text = "".join(letter for letter in text if letter.isprintable() and not letter.isspace())
    return text.removesuffix(".") or text


def warn_of_lookalikes(levels: Iterable[Hashable], name: str) -> None:
    """Warn of labels that differ only by case or spaces, and of ones that may mean 'missing'."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault(_canonical(level), []).append(level)
    alike = [spelling for group in spellings.values() if len(group) > 1 for spelling in group]
    marks = [group[0] for key, group in spellings.items() if key in (".", "n/a", "#n/a", "nan", "?")]
    if alike:
        warn(
            f"{name!r} has labels that differ only by case or spaces: {listing(alike)}. They count as "
            "different; if they are the same, clean them, as with .str.normalize('NFKC').str.strip().str.lower().",
            DataWarning,
        )
    elif marks:
        warn(
            f"{name!r} has the label {listing(marks)}, which counts as a level. If it means missing, "
            "read the file with na_values=.",
            DataWarning,
        )


def numeric_values(values: pd.Series, name: str) -> Array:
    """A column that must be finite numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    if values.dtype.kind not in "biuf":
        refuse_numbers_as_text(values.astype(object), name)
        raise InputError(f"{name!r} must be numeric, but holds {plain(values.iloc[0])!r}.")
    array = values.to_numpy(dtype=float)
    if np.isinf(array).any():
        raise InputError(f"{name!r} holds an infinite value. Remove that row or set the value to NaN.")
    return array


def numbers_or_nan(values: pd.Series, name: str) -> Array:
    """The same for a plain column of new rows, which may have gaps."""
    result, present = np.full(len(values), np.nan), np.flatnonzero(values.notna())
    if len(present):
        result[present] = numeric_values(complete_column(values, present), name)
    return result
