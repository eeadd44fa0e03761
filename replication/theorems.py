"""The paper's two limits, watched as the sample grows."""

import numpy as np
import pandas as pd

import macv_sm as macv
from benchmarks.timing import formula
from replication.common import replicate, with_error


def _one(rng: np.random.Generator, n: int) -> tuple[float, float]:
    loss = macv.losses.BinomialDeviance()
    # x4 is in no candidate, so all are wrong.
    data = macv.simulate.binary_panel(n, [0.2, 0, -0.5, 0.3, 0.3], 0.3, seed=rng)
    result = macv.gee_average(formula(3), "subject", data, family="binomial", n_jobs=1)
    attainable = macv.optimal_weights(data["mean"], result.predict_candidates().dropna(axis=1), loss).criterion
    ratio = loss.value(data["mean"].to_numpy(), result.fittedvalues.to_numpy()).sum() / attainable
    # Here the candidates with both x2 and x3 are right.
    data = macv.simulate.binary_panel(n, [0.2, 0, -0.5, 0.3], 0.3, seed=rng)
    weights = macv.gee_average(formula(3), "subject", data, family="binomial", n_jobs=1).weights
    return ratio, weights[weights.index.str.contains("x2 + x3", regex=False)].sum()


def theorems(replications: int = 200, sizes: tuple[int, ...] = (50, 200, 800, 3200, 12_800)) -> pd.DataFrame:
    rows = []
    for n in sizes:
        ratios, weights = np.array(replicate(_one, replications, [8, n], n)).T
        rows.append([f"{n:,}", with_error(ratios, 4), with_error(weights, 4)])
    return pd.DataFrame(
        rows, columns=["Subjects", "All wrong: loss over the best attainable", "Some right: their weight"]
    )
