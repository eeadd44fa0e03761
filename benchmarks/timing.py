"""Clocks, and the data that several benchmarks share."""

import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

import macv_sm as macv

RESPIRATORY = "status ~ center + treat + sex + baseline + age"
WAGES = "lwage ~ educ + exper + tenure + female + married + nonwhite + numdep + smsa + south + west"


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def in_turn(*functions: Callable[[], Any], rounds: int = 5) -> list[tuple[float, Any]]:
    """``timed`` for several functions that take turns, so that a drift in the machine's speed hits all alike.

    A first round warms them up.
    """
    results = [function() for function in functions]
    seconds = np.median([[timed(function)[0] for function in functions] for _ in range(rounds)], axis=0)
    return list(zip(seconds.tolist(), results))


def peak_mib() -> float:
    """This process's own, where the system tells it: ``getrusage`` starts from the peak of the parent."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def formula(terms: int) -> str:
    return "y ~ " + " + ".join(f"x{k}" for k in range(1, terms + 1))


def decaying(terms: int, size: float) -> list[float]:
    """An intercept, then size / k with alternating signs in a scrambled order: no term is exactly 0."""
    ranks = np.random.default_rng(0).permutation(terms) + 1.0
    return [0.2, *(size * (-1) ** ranks / ranks)]


def respiratory_average(data: pd.DataFrame, **keywords: Any) -> macv.ModelAverage:
    return macv.gee_average(RESPIRATORY, "subject", data, time="month", family="binomial", n_jobs=1, **keywords)


def lattice(rows: int, columns: int) -> Any:
    """Rook contiguity."""
    down, across = (sparse.diags([np.ones(size - 1)] * 2, [-1, 1]) for size in (rows, columns))
    return sparse.csr_matrix(sparse.kron(down, sparse.identity(columns)) + sparse.kron(sparse.identity(rows), across))


def nearest(points: np.ndarray, k: int) -> Any:
    neighbours = KDTree(points).query(points, k + 1)[1][:, 1:]
    starts = np.arange(0, neighbours.size + 1, k)
    return sparse.csr_matrix((np.ones(neighbours.size), neighbours.ravel(), starts), shape=(len(points),) * 2)
