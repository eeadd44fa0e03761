"""Public data sets for the examples. :func:`credits` says whose they are."""

from importlib import resources

import pandas as pd

from macv_sm._checks import choose

__all__ = ["NAMES", "credits", "load"]

NAMES = (
    "respiratory",
    "epilepsy",
    "columbus",
    "columbus_contiguity",
    "wages",
    "airfare",
    "smoking",
    "schooling",
    "veteran",
    "breast",
    "affairs",
    "articles",
    "reading",
    "travel",
    "sleep",
    "cattle",
)


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of the data set ``name``, one of :data:`NAMES`."""
    path = resources.files(__name__) / f"{choose(name, NAMES, 'data set')}.csv"
    with path.open("rb") as stream:
        return pd.read_csv(stream)


def credits() -> str:
    """Return the origin and coding of each data set, as Markdown."""
    return (resources.files(__name__) / "SOURCES.md").read_text(encoding="utf-8")
