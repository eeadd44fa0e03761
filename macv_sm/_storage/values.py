"""Values as JSON and arrays. Code is never stored: the user's own objects are named, and asked for again."""

import datetime
import decimal
import importlib
import inspect
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from macv_sm._glm.structures import absolute_distance
from macv_sm._storage.spellings import LOSS_FIELDS, LOSSES, python_fields, saved_fields
from macv_sm._support import Array, quiet
from macv_sm._types import Json
from macv_sm.exceptions import StorageError

MODULES = ("numpy", "pandas", "math", "patsy")
# The kinds of statsmodels object that are rebuilt from their constructor's arguments.
_STATSMODELS_PARTS = {
    "statsmodels.genmod.families.family": "Family",
    "statsmodels.genmod.families.links": "Link",
    "statsmodels.genmod.cov_struct": "CovStruct",
    "statsmodels.robust.norms": "RobustNorm",
}


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._externals: dict[str, Any] = {}

    def __call__(self, value: Any, name: str | None = None) -> Json:
        """``name`` is what to ask for at loading, if the value proves to be the user's own code."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or type(value) in (bool, int, str):
            return value
        if isinstance(value, float):
            return value if np.isfinite(value) else {"type": "float", "text": repr(value)}
        if isinstance(value, list):
            return [self(item) for item in value]
        for encode in (self._container, self._pandas, self._scalar, self._library_object):
            if (encoded := encode(value)) is not None:
                return encoded
        base = name or getattr(value, "__name__", type(value).__name__)
        name, number = base, 1
        while self._externals.setdefault(name, value) is not value:
            number += 1
            name = f"{base}_{number}"
        return {"type": "external", "name": name}

    def _container(self, value: Any) -> Json:
        if isinstance(value, tuple | range | set | frozenset):
            return {
                "type": "set" if isinstance(value, set | frozenset) else "tuple",
                "items": self(list(value)),
            }
        if isinstance(value, dict):
            return {
                "type": "dict",
                "keys": self(list(value)),
                "values": [self(item, None) for item in value.values()],
            }
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return {"type": "objects", "items": self(value.ravel().tolist()), "shape": list(value.shape)}
            self.arrays.append(value)
            return {"type": "array", "number": len(self.arrays) - 1}
        if sparse.issparse(value):
            matrix = sparse.csr_array(value)
            return {
                "type": "sparse",
                "parts": self([matrix.data, matrix.indices, matrix.indptr]),
                "shape": self(matrix.shape),
            }
        return None

    def _pandas(self, value: Any) -> Json:
        if isinstance(value, pd.MultiIndex):
            return {
                "type": "multi_index",
                "levels": [self(value.get_level_values(k)) for k in range(value.nlevels)],
            }
        if isinstance(value, pd.RangeIndex):
            return {
                "type": "range_index",
                "range": [value.start, value.stop, value.step],
                "name": self(value.name),
            }
        if isinstance(value, pd.Index):
            return {"type": "index", "values": self._column(value), "name": self(value.name)}
        if isinstance(value, pd.Series):
            return {"type": "series", "values": self._column(value), "index": self(value.index)}
        if isinstance(value, pd.DataFrame):
            return {
                "type": "frame",
                "values": self(value.to_numpy()),
                "index": self(value.index),
                "columns": self(value.columns),
            }
        return None

    def _column(self, values: pd.Series | pd.Index) -> Json:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            codes = np.asarray(pd.Categorical(values).codes)
            return {
                "type": "categorical",
                "codes": self(codes),
                "levels": self(dtype.categories),
                "ordered": bool(dtype.ordered),
            }
        if isinstance(dtype, np.dtype):
            return self(values.to_numpy())
        return {
            "type": "extension",
            "items": self(values.to_numpy(dtype=object).tolist()),
            "dtype": str(dtype),
        }

    def _scalar(self, value: Any) -> Json:
        if value is pd.NA or value is pd.NaT:
            return {"type": "float", "text": "nan"}
        if isinstance(value, datetime.datetime | np.datetime64):
            stamp = pd.Timestamp(value)
            return {
                "type": "timestamp",
                "text": stamp.isoformat(),
                "zone": None if stamp.tz is None else str(stamp.tz),
            }
        if isinstance(value, datetime.date):
            return {"type": "date", "text": value.isoformat()}
        if isinstance(value, datetime.timedelta):
            return {"type": "timedelta", "text": str(pd.Timedelta(value))}
        if isinstance(value, pd.Period):
            return {"type": "period", "ordinal": int(value.ordinal), "frequency": value.freqstr}
        if isinstance(value, pd.Interval):
            return {"type": "interval", "ends": self([value.left, value.right]), "closed": value.closed}
        return {"type": "decimal", "text": str(value)} if isinstance(value, decimal.Decimal) else None

    def _library_object(self, value: Any) -> Json:
        kind, name = type(value), getattr(value, "__name__", "")
        if isinstance(value, ModuleType):
            return {"type": "module", "name": name} if name in MODULES else None
        if isinstance(value, np.ufunc) and getattr(np, name, None) is value:
            return {"type": "ufunc", "name": name}
        if name in patsy.builtins.__all__ and getattr(patsy.builtins, name) is value:
            return {"type": "patsy", "name": name}
        for saved_name, loss_class in LOSSES.items():
            if kind is loss_class:
                return {"type": "loss", "name": saved_name, "arguments": self(saved_fields(value, LOSS_FIELDS))}
        if hasattr(value, "dep_params") and kind is _fixed_correlation_class():
            return {"type": "fixed_correlation", "corr": self(value.corr)}
        if isinstance(value, type) and value.__module__.startswith("statsmodels."):
            return {"type": "statsmodels_model", "module": value.__module__, "name": name}
        if kind.__module__ in _STATSMODELS_PARTS:
            names = [name for name in inspect.signature(kind).parameters if hasattr(value, name) and name != "dbn"]
            arguments = {name: getattr(value, name) for name in names}
            if arguments.get("dist_func") is absolute_distance:
                del arguments["dist_func"]
            if kind.__name__ != "CDFLink":
                return {
                    "type": "statsmodels_part",
                    "module": kind.__module__,
                    "name": kind.__name__,
                    "arguments": self(arguments),
                }
        return None


class Decoder:
    def __init__(self, arrays: list[Array], namespace: Mapping[str, Any]) -> None:
        self.arrays, self.namespace = arrays, namespace

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        fields = {name: self(item) for name, item in value.items() if name != "type"}
        if value["type"] == "array":
            return self.arrays[fields["number"]]
        if value["type"] == "external":
            if fields["name"] not in self.namespace:
                raise StorageError(
                    f"This average uses your own {fields['name']!r}, and code is never saved. Define it again and "
                    f"call load(path, namespace={{{fields['name']!r}: ...}})."
                )
            return self.namespace[fields["name"]]
        return _BUILDERS[value["type"]](**fields)


def _objects(items: list[Any], shape: list[int]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _extension(items: list[Any], dtype: str) -> Array | pd.api.extensions.ExtensionArray:
    # pandas 2 has no 'str' type of its own, and would cut text to fixed width.
    return pd.Series(items, dtype=object).to_numpy() if dtype == "str" else pd.array(items, dtype=dtype)


def _allowed(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise ValueError(f"{name!r} is not something that save() writes")
    return name


def _statsmodels_class(module: str, name: str, base: type) -> type:
    if not module.startswith("statsmodels.") or {"tests", "examples", "sandbox"} & set(module.split(".")):
        raise ValueError(f"{module!r} is not something that save() writes")
    found = getattr(importlib.import_module(module), name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"{name!r} is not something that save() writes")
    return found


def _statsmodels_model(module: str, name: str) -> type:
    from statsmodels.base.model import Model

    return _statsmodels_class(module, name, Model)


def _statsmodels_part(module: str, name: str, arguments: dict[str, Any]) -> Any:
    base = _STATSMODELS_PARTS[module]
    with quiet():
        return _statsmodels_class(module, name, getattr(importlib.import_module(module), base))(**arguments)


def _fixed_correlation_class() -> type:
    from macv_sm._glm.fixed import FixedCorrelation  # it imports statsmodels, which most files do not need

    return FixedCorrelation


_BUILDERS: dict[str, Any] = {
    "float": lambda text: float(text),
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "dict": lambda keys, values: dict(zip(keys, values)),
    "objects": _objects,
    "sparse": lambda parts, shape: _checked_sparse(sparse.csr_array(tuple(parts), shape=shape)),
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "range_index": lambda range, name: pd.RangeIndex(*range, name=name),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "series": lambda values, index: pd.Series(values, index, dtype=values.dtype),
    "frame": lambda values, index, columns: pd.DataFrame(values, index, columns),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "extension": _extension,
    "timestamp": lambda text, zone: pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone),
    "date": lambda text: datetime.date.fromisoformat(text),
    "timedelta": lambda text: pd.Timedelta(text),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": lambda ends, closed: pd.Interval(*ends, closed=closed),
    "decimal": lambda text: decimal.Decimal(text),
    "module": lambda name: importlib.import_module(_allowed(name, MODULES)),
    "ufunc": lambda name: getattr(
        np, _allowed(name, [key for key, value in vars(np).items() if isinstance(value, np.ufunc)])
    ),
    "patsy": lambda name: getattr(patsy.builtins, _allowed(name, patsy.builtins.__all__)),
    "loss": lambda name, arguments: LOSSES[name](**python_fields(arguments, LOSS_FIELDS)),
    "fixed_correlation": lambda corr: _fixed_correlation_class()(corr),
    "statsmodels_model": _statsmodels_model,
    "statsmodels_part": _statsmodels_part,
}


def _checked_sparse(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.check_format(full_check=True)
    return matrix
