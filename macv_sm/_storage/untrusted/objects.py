"""The objects that a file may name: those of other libraries, and the user's own.

Of libraries, only what ``save`` writes is imported or built. The user's own objects are asked for by name. The file
chooses the name, so not every one is handed over.
"""

import functools
import importlib
import inspect
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import patsy
from scipy import sparse

from macv_sm._process import quiet
from macv_sm._storage.container import needs_trust, require
from macv_sm._storage.untrusted.allowed import FUNCTIONS
from macv_sm._support import Array, listing
from macv_sm.exceptions import StorageError

MODULES = ("numpy", "pandas", "math", "patsy")
# The kinds of statsmodels object that are rebuilt from their constructor's arguments.
STATSMODELS_PARTS = {
    "statsmodels.genmod.families.family": "Family",
    "statsmodels.genmod.families.links": "Link",
    "statsmodels.genmod.cov_struct": "CovStruct",
    "statsmodels.robust.norms": "RobustNorm",
}
# The packages of statsmodels' regression models. A file may name a model elsewhere only if it is trusted.
_MODEL_PACKAGES = ("discrete", "duration", "gam", "genmod", "miscmodels", "othermod", "regression", "robust")
_SANDBOX_MODEL = ("statsmodels.sandbox.regression.gmm", "IV2SLS")
_MOST_LAGS = 100_000


def _allowed(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise ValueError(f"{name!r} is not something that save() writes")
    return name


def module(name: str) -> ModuleType:
    return importlib.import_module(_allowed(name, MODULES))


def ufunc(name: str) -> np.ufunc:
    return getattr(np, _allowed(name, [key for key, value in vars(np).items() if isinstance(value, np.ufunc)]))


def patsy_function(name: str) -> object:
    return getattr(patsy.builtins, _allowed(name, patsy.builtins.__all__))


def _statsmodels_class(module: str, name: str, base: type) -> type:
    parts = module.split(".")
    may_be_script = {"tests", "examples", "sandbox", "conftest", "__main__"} & set(parts)
    if parts[0] != "statsmodels" or (may_be_script and (module, name) != _SANDBOX_MODEL):
        raise ValueError(f"{module!r} is not something that save() writes")
    found = getattr(importlib.import_module(module), name)
    if not (isinstance(found, type) and issubclass(found, base) and found.__module__ == module):
        raise ValueError(f"{name!r} is not something that save() writes")
    return found


def statsmodels_model(module: str, name: str, trust: bool) -> type:
    from statsmodels.base.model import Model

    is_regression = module.startswith(tuple(f"statsmodels.{package}." for package in _MODEL_PACKAGES))
    if not (trust or is_regression or (module, name) == _SANDBOX_MODEL):
        raise needs_trust(f"The file names {module}.{name}, which is not one of statsmodels' regression models")
    return _statsmodels_class(module, name, Model)


def statsmodels_part(module: str, name: str, arguments: dict[str, Any]) -> Any:
    base = STATSMODELS_PARTS[module]
    require(arguments.get("max_lag", 0) <= _MOST_LAGS, "a working correlation has too many lags")
    with quiet():
        return _statsmodels_class(module, name, getattr(importlib.import_module(module), base))(**arguments)


def sparse_matrix(parts: list[Array], shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(parts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


class OwnCode:
    """``is_whole_scope`` says that the caller passed ``globals()``, and so did not choose each name."""

    def __init__(self, namespace: Mapping[str, object], trust: bool) -> None:
        self.namespace, self.trust = namespace, trust
        self.is_whole_scope = "__builtins__" in namespace
        self._given: dict[int, object] = {}

    def __contains__(self, value: object) -> bool:
        return id(value) in self._given

    def ask_for(self, names: Collection[str]) -> None:
        """Name all objects that the namespace lacks in one error, so that the user need not find them one by one."""
        if absent := [name for name in names if name not in self.namespace]:
            is_numbered = any(f"{name}_2" in absent for name in names)
            raise StorageError(
                f"This average uses your own {listing(absent)}, and code is never saved. Define "
                f"{'it' if len(absent) == 1 else 'them'} again and call "
                f"load(path, namespace={{{', '.join(f'{name!r}: ...' for name in absent[:20])}}})."
                + " Objects of one name are numbered in the order in which they were given."
                * is_numbered
            )

    def __getitem__(self, name: str) -> object:
        value = self.namespace[name]
        # A formula's use of these is vetted like that of NumPy's own.
        if not (self.trust or isinstance(value, ModuleType | np.ufunc) or id(value) in FUNCTIONS):
            self._vet(name, value)
            self._given[id(value)] = value
        return value

    def _vet(self, name: str, value: object) -> None:
        while isinstance(value, functools.partial | np.vectorize):
            value = value.func if isinstance(value, functools.partial) else value.pyfunc
        # A function defined in a scope without a name has no module, and nor has a method of a built-in type.
        module = getattr(value, "__module__", None) or ("" if inspect.isfunction(value) else type(value).__module__)
        folders = Path(getattr(sys.modules.get(module), "__file__", None) or "").parts
        is_installed = bool({"site-packages", "dist-packages"} & set(folders)) or module.startswith("macv_sm")
        is_standard = not is_installed and module.partition(".")[0] in sys.stdlib_module_names
        if is_standard or (is_installed and self.is_whole_scope):
            by_name = "" if is_standard else f"pass it by name, as namespace={{{name!r}: ...}}, or "
            raise StorageError(
                f"The file asks for {name!r}, which comes from {module} and is not your own code. If you trust the "
                f"file, {by_name}call load(path, trust=True)."
            )
