"""The coverage of a mixed average's intervals, for a term within clusters and one between them."""

import itertools

import numpy as np
import pandas as pd

from benchmarks.mixed import MODELS
from replication.common import replicate

_SLOPES, _ROWS = np.array([0.3, 0.3, 0.0]), 8


def _one_covered(rng: np.random.Generator, name: str, clusters: int) -> np.ndarray:
    g = np.arange(clusters * _ROWS) // _ROWS
    x = pd.DataFrame({"g": g, "a": rng.standard_normal(len(g)), "b": rng.standard_normal(clusters)[g]})
    x["c"] = (x["a"] + x["b"] + rng.standard_normal(len(g))) / 3**0.5
    data = MODELS[name].table(rng, x, x[["a", "b", "c"]] @ _SLOPES, [0.7, 0.3])
    lower, upper = MODELS[name].fit(data, "a + b + c").conf_int().loc[["a", "b"]].to_numpy().T
    return (lower <= _SLOPES[:2]) & (_SLOPES[:2] <= upper)


def coverage(replications: int = 500) -> pd.DataFrame:
    rows = []
    for number, (name, clusters) in enumerate(itertools.product(list(MODELS)[1:5], (12, 60))):
        shares = np.mean(replicate(_one_covered, replications, [73, number], name, clusters), axis=0)
        rows.append([name, clusters, *(f"{100 * share:.1f}" for share in shares)])
    return pd.DataFrame(rows, columns=["Model", "Clusters", "Within", "Between"])
