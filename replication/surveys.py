"""The coverage of intervals in stratified surveys with informative weights."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import macv_sm as macv
from replication.common import replicate

_ROWS, _CLUSTERS_OF_TRUTH = 20, 100_000


def _survey(rng: np.random.Generator, strata: int, clusters: int, family: str) -> pd.DataFrame:
    """The strata differ in their means, their weights and their slope of a. The variable b is one of the clusters."""
    unit = np.arange(strata * clusters * _ROWS) // _ROWS
    data = pd.DataFrame({"stratum": unit // clusters, "unit": unit % clusters})
    place, (effects, b, slopes) = (
        data["stratum"] / (strata - 1) - 0.5,
        rng.standard_normal((3, strata * clusters))[:, unit],
    )
    a, c = rng.standard_normal((2, len(unit)))
    eta = 1.5 * place + (0.3 + 0.5 * place + 0.15 * slopes) * a + 0.2 * b + 0.4 * effects
    y = eta + rng.standard_normal(len(unit)) if family == "gaussian" else 1 * (rng.random(len(unit)) < expit(eta))
    return data.assign(y=y, a=a, b=b, c=c, w=np.exp(1.5 * place) * rng.uniform(0.5, 1.5, len(unit)))


def _one_covered(
    rng: np.random.Generator, strata: int, clusters: int, family: str, truth: pd.Series, draws: int
) -> pd.Series:
    data = _survey(rng, strata, clusters, family)
    res = macv.glm_average("y ~ a + b + c", data, family=family, weights="w", cluster="unit", strata="stratum")
    bounds = (res.bootstrap(draws, n_jobs=1) if draws else res).conf_int().loc[truth.index]
    return (bounds[0] <= truth) & (truth <= bounds[1])


def coverage(replications: int = 4000) -> pd.DataFrame:
    import statsmodels.formula.api as smf
    from statsmodels.genmod import families

    rows, cases = [], list(itertools.product(["gaussian", "binomial"], [(15, 2), (5, 3), (6, 10)], [0]))
    for number, (family, (strata, clusters), draws) in enumerate(
        [*cases, ("gaussian", (15, 2), 99), ("gaussian", (5, 3), 99)]
    ):
        whole = _survey(np.random.default_rng(85), strata, _CLUSTERS_OF_TRUTH // strata, family)
        truth = (
            smf.glm("y ~ a + b", whole, family=getattr(families, family.title())(), var_weights=whole["w"]).fit().params
        )
        times = replications // 8 if draws else replications
        shares = np.mean(replicate(_one_covered, times, [86, number], strata, clusters, family, truth, draws), axis=0)
        rows.append(
            [
                family,
                f"{strata} of {clusters}",
                "bootstrap" if draws else "jackknife",
                *(f"{100 * x:.1f}" for x in shares),
            ]
        )
    return pd.DataFrame(rows, columns=["Family", "Strata of clusters", "Errors", "Intercept", "Within", "Between"])
