"""``show_versions``."""

import platform
from importlib import metadata

from macv_sm._engine.estimating.compiled import describe_kernel
from macv_sm._version import __version__

_REQUIRED = ("numpy", "scipy", "pandas", "statsmodels", "patsy", "joblib", "threadpoolctl", "tqdm", "psutil")
_OPTIONAL = ("matplotlib", "libpysal", "esda", "geopandas", "scikit-learn", "dask")


def show_versions() -> None:
    """Print our version, those of the libraries that we use, and whether the compiled kernel is in use."""
    lines = {"macv-sm": __version__, "kernel": describe_kernel()}
    lines |= {"python": platform.python_version(), "system": f"{platform.system()} {platform.machine()}"}
    for name in (*_REQUIRED, *_OPTIONAL):
        try:
            lines[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            lines[name] = "not installed"
    print("\n".join(f"{name:<14} {value}" for name, value in lines.items()))
