"""A column of any library as a pandas one that keeps the user's values: its precision, time zone and levels.

Tables and columns of polars and Arrow keep their declared levels and their exact integers too.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from macv_sm._support import Array


def plain_column(values: pd.Series, *, blanks: bool = True) -> pd.Series:
    """A copy indexed by position, in which blank text counts as missing if ``blanks``.

    Integers become 64-bit, so that Stata's bytes can be squared. Only integers and booleans with gaps have a
    nullable type, and text and Python dates are objects.
    """
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        kept = dtype.kind in "bMm" or dtype in (np.uint64, np.float32)
        return pd.Series(
            values.to_numpy().astype(dtype if kept else float if dtype.kind == "f" else np.int64), copy=False
        )
    values = values.reset_index(drop=True)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biu":
        return plain_column(with_sorted_levels(values.array.__arrow_array__().to_pandas()), blanks=blanks)
    if isinstance(dtype, pd.CategoricalDtype):
        return values.cat.remove_categories([level for level in dtype.categories if blanks and _is_blank(level)])
    if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        return values.copy()
    if isinstance(dtype, pd.Float32Dtype):
        return pd.Series(values.to_numpy(dtype=np.float32, na_value=np.nan), copy=True)
    objects = values.to_numpy(dtype=object, copy=True)
    objects[pd.isna(objects)] = None
    if blanks and types.infer_dtype(objects, skipna=True) in ("string", "bytes", "mixed", "mixed-integer"):
        objects[[_is_blank(value) for value in objects]] = None
    return _typed(pd.Series(objects, dtype=object))


def as_floats(values: pd.Series) -> Array:
    """A column of numbers, with NaN for its gaps. NumPy's own types need no search for those."""
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    return np.asarray(values.array, dtype=float) if is_plain else values.to_numpy(dtype=float, na_value=np.nan)


def _typed(objects: pd.Series) -> pd.Series:
    kind = types.infer_dtype(objects, skipna=True)
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return objects.astype(float)
    if kind in ("datetime", "datetime64"):
        zones = {str(getattr(stamp, "tzinfo", None)) for stamp in objects.dropna()}
        return pd.to_datetime(objects, utc=len(zones) > 1)
    if kind in ("integer", "boolean") and objects.isna().any():
        known = objects.dropna().infer_objects()
        return (
            objects
            if known.dtype == object
            else pd.Series(pd.array(objects.tolist(), pd.array(known.to_numpy()).dtype))
        )
    return objects.infer_objects() if kind in ("integer", "boolean", "timedelta", "period") else objects


def with_sorted_levels(values: pd.Series) -> pd.Series:
    """Arrow and polars list unordered levels as they first appear, so their order would follow the rows'."""
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.dtype.ordered:
        return values.cat.reorder_categories(values.cat.categories.sort_values())
    return values


def _is_blank(value: Hashable) -> bool:
    return not value.strip() if isinstance(value, str | bytes) else type(value).__name__ == "StataMissingValue"


def holds_dates(values: pd.Series) -> bool:
    """Python's own dates, which pandas keeps as objects."""
    return values.dtype == object and types.infer_dtype(values, skipna=True) == "date"


def is_nullable(values: pd.Series) -> bool:
    return values.dtype.kind in "biu" and not isinstance(values.dtype, np.dtype)


def rows_of(values: pd.Series, rows: Array | None) -> pd.Series:
    """Return those rows of a plain column, or all of them for None, as a plain column."""
    if rows is not None:
        values = pd.Series(values.array.take(rows), dtype=values.dtype)
    return values.astype(values.dtype.numpy_dtype) if is_nullable(values) and not values.isna().any() else values


def rows_of_each(columns: Mapping[str, pd.Series], rows: Array | None) -> dict[str, pd.Series]:
    return {name: rows_of(values, rows) for name, values in columns.items()}


def joined(first: pd.Series, second: pd.Series) -> pd.Series:
    """Return two plain columns as one, the second after the first."""
    if first.dtype != second.dtype:
        return plain_column(pd.concat([first.astype(object), second.astype(object)]))
    return pd.concat([first, second], ignore_index=True)


def complete_column(values: pd.Series, rows: Array | None = None) -> pd.Series:
    """The given rows, none of them missing, in the simplest type: for labels and numbers outside a formula."""
    values = rows_of(values, rows)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if holds_dates(values):
        return pd.to_datetime(values)
    if values.dtype == object and types.infer_dtype(values) != "string":
        return values.infer_objects()
    return values.astype(float) if values.dtype == np.float32 else values


def are_whole(numbers: Array) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(((numbers == np.round(numbers)) & (np.abs(numbers) < 2.0**63)).all())


def is_foreign(given: object) -> bool:
    """Whether it is another library's table or column. A polars LazyFrame is neither until it is collected."""
    return hasattr(type(given), "to_pandas")


def as_pandas(given: Any) -> pd.DataFrame | pd.Series:
    library = type(given).__module__.partition(".")[0]
    if library == "polars":
        # polars' own to_pandas needs pyarrow, and turns integers into floats beside a null.
        if not hasattr(given, "columns"):
            return _polars_column(given)
        return pd.DataFrame({column.name: _polars_column(column) for column in given.get_columns()}, copy=False)
    converted = given.to_pandas(integer_object_nulls=True) if library == "pyarrow" else given.to_pandas()
    if isinstance(converted, pd.Series):
        return with_sorted_levels(converted)
    if getattr(getattr(given, "schema", None), "pandas_metadata", None):
        return converted  # it came from pandas, where the levels had a declared order
    for position, dtype in enumerate(converted.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            converted.isetitem(position, with_sorted_levels(converted.iloc[:, position]))
    return converted


def _polars_column(column: Any) -> pd.Series:
    import polars

    dtype, nulls = column.dtype, column.is_null().to_numpy()
    if dtype == polars.Enum:
        values = pd.Categorical(column.cast(polars.String).to_numpy(), dtype.categories.to_list(), ordered=True)
    elif dtype == polars.Categorical:
        values = pd.Categorical(column.cast(polars.String).to_numpy())
    elif dtype == polars.Datetime and dtype.time_zone:
        values = pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    elif dtype.is_nested() or str(dtype).endswith("Int128"):  # NumPy has no type for one of these
        return pd.Series(column.to_list(), dtype=object, name=column.name)
    elif nulls.any() and (dtype.is_integer() or dtype == polars.Boolean):
        values = pd.array(column.fill_null(strategy="zero").to_numpy())
        values[nulls] = pd.NA
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name, copy=True)
