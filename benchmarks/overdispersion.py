"""What estimating alpha costs: a whole average under 'nb2' against the Poisson's, on the same overdispersed counts."""

from functools import partial

import numpy as np
import pandas as pd

import macv_sm as macv
from benchmarks.timing import duration, formula, in_turn

_TERMS = 6
# Rows, rows per unit, the typical count, and alpha.
_CASES = [
    (40, 1, 5, 0.5),
    (100, 1, 0.5, 0.5),
    (100, 1, 5, 0.5),
    (500, 1, 5, 0.5),
    (5_000, 1, 5, 0.5),
    (50_000, 1, 5, 0.5),
    (5_000, 5, 5, 0.5),
    (5_000, 1, 100_000, 0.5),
]


def counts(rows: int, visits: int, typical: float, alpha: float) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, _TERMS)), columns=[f"x{k}" for k in range(1, _TERMS + 1)])
    mean = typical * np.exp(data @ (0.4 / np.arange(1, _TERMS + 1) ** 2))
    return data.assign(y=rng.poisson(mean * rng.gamma(1 / alpha, alpha, rows)), subject=np.arange(rows) // visits)


def overdispersion() -> pd.DataFrame:
    table = []
    for rows, visits, typical, alpha in _CASES:
        data, groups = counts(rows, visits, typical, alpha), "subject" if visits > 1 else None
        average = partial(macv.glm_average, formula(_TERMS), data, groups=groups, n_jobs=1)
        (poisson, _), (nb2, _) = in_turn(*(partial(average, family=family) for family in ("poisson", "nb2")))
        name = f"{rows:,} rows{f' in groups of {visits}' if groups else ''}, counts near {typical:,}"
        table.append([name, duration(poisson), duration(nb2), f"{nb2 / poisson:.2f}"])
    return pd.DataFrame(table, columns=[f"{2**_TERMS} candidates", "Poisson", "nb2", "Ratio (target: at most 3)"])
