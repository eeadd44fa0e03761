"""The size and power of the test in ``Evaluation.compare``, beside those of Harvey, Leybourne and Newbold's."""

import numpy as np
import pandas as pd
from scipy import signal, stats

import macv_sm as macv
from macv_sm._evaluation.diebold_mariano import equal_accuracy
from replication.common import replicate

TIMES, _BURN_IN, _TRAINING = 120, 200, 80
# The power is for a mean difference of this many of its true standard errors, where a z test has 85%.
_SHIFT = 3


def _overlapping(shocks: np.ndarray, horizon: int) -> np.ndarray:
    """The errors in forecasting a random walk: an MA(h - 1) with equal coefficients, and the shocks' variance."""
    return signal.lfilter(np.ones(horizon) / horizon**0.5, 1, shocks)[..., _BURN_IN:]


def _persistent(shocks: np.ndarray, rho: float) -> np.ndarray:
    return signal.lfilter([1], [1, -rho], shocks)[..., _BURN_IN:]


def _squared_apart(errors: np.ndarray) -> np.ndarray:
    return errors[0] ** 2 - errors[1] ** 2


# Each gives loss differences with the mean 0, from a generator, the shape of one series of shocks and the horizon.
NULLS = {
    "Normal errors": lambda rng, shape, h: _squared_apart(_overlapping(rng.standard_normal((2, *shape)), h)),
    "Errors from t(3)": lambda rng, shape, h: _squared_apart(_overlapping(rng.standard_t(3, (2, *shape)), h)),
    "Opposite biases": lambda rng, shape, h: _squared_apart(
        _overlapping(rng.standard_normal(shape), h) + np.array([1, -1])[:, None, None]
    ),
    "Differences AR(0.5)": lambda rng, shape, h: _persistent(rng.standard_normal(shape), 0.5),
    "Differences AR(0.8)": lambda rng, shape, h: _persistent(rng.standard_normal(shape), 0.8),
    "Differences AR(0.9)": lambda rng, shape, h: _persistent(rng.standard_normal(shape), 0.9),
    "One loss is constant": lambda rng, shape, h: _overlapping(rng.standard_normal(shape), h) ** 2 - 1,
}


def harvey(differences: np.ndarray, horizon: int) -> float:
    """The p-value of R's ``forecast::dm.test``, which falls back to the horizon 1 if its variance is negative."""
    n, centred = len(differences), differences - differences.mean()
    variance = sum((1 + (lag > 0)) * centred[lag:] @ centred[: n - lag] for lag in range(horizon)) / n**2
    if variance <= 0:
        return harvey(differences, 1)
    factor = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    return 2 * stats.t.sf(abs(differences.mean()) * (factor / variance) ** 0.5, n - 1)


def rejections(name: str, horizon: int, replications: int) -> list[float]:
    """The percentages of samples with a p-value under 5%: ours and Harvey's under the null, and then with a shift."""
    rng = np.random.default_rng([83, list(NULLS).index(name), horizon])
    null = NULLS[name](rng, (replications, _BURN_IN + TIMES), horizon)
    return [
        100 * np.mean([test(one, horizon) < 0.05 for one in null + shift * null.mean(axis=1).std()])
        for shift in (0, _SHIFT)
        for test in (lambda *arguments: equal_accuracy(*arguments).pvalue, harvey)
    ]


def size(replications: int = 10_000) -> pd.DataFrame:
    rows = [
        [name, horizon, *(f"{share:.1f}" for share in rejections(name, horizon, replications))]
        for horizon in (1, 12)
        for name in NULLS
    ]
    return pd.DataFrame(rows, columns=["Null", "Horizon", "Size", "Size, HLN", "Power", "Power, HLN"])


def _one_contest(rng: np.random.Generator, horizon: int, splits: int) -> bool:
    """Two models that each have one of two like predictors, and so forecast equally well."""
    shocks = rng.standard_normal((3, _BURN_IN + _TRAINING + TIMES))
    a, b = 0.6 * _persistent(shocks[:2], 0.8)
    data = pd.DataFrame({"a": a, "b": b, "y": a + b + _overlapping(shocks[2], horizon), "t": np.arange(len(a))})
    cv = macv.RollingOrigin(_TRAINING - 2 * horizon, horizon)
    alone = macv.ols_average("y ~ a", data, time="t", cv=cv, candidates=["a"])
    theirs = pd.Series(np.nan, data.index)
    for run in np.array_split(np.arange(_TRAINING, len(a)), splits):
        known = slice(run[0] - horizon + 1)
        theirs[run] = np.polyval(np.polyfit(b[known], data["y"].to_numpy()[known], 1), b[run])
    contest = macv.evaluate(alone, test_size=TIMES, splits=splits, methods=[], n_jobs=1)
    return contest.compare(theirs).loc["averaging", "pvalue"] < 0.05


def with_estimation(replications: int = 2000) -> pd.DataFrame:
    rows = []
    for horizon, splits in [(12, 100), (1, 10), (12, 10)]:
        share = np.mean(replicate(_one_contest, replications, [84, horizon, splits], horizon, splits))
        rows.append([horizon, splits, f"{100 * share:.1f}"])
    return pd.DataFrame(rows, columns=["Horizon", "Splits", "Size"])
