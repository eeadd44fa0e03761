"""Ordinal and multinomial averages: against statsmodels, with more rows, and the guard on hostile samples."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from joblib import Parallel, delayed
from statsmodels.miscmodels.ordinal_model import OrderedModel

import macv_sm as macv
from benchmarks.guard import Found, compared, guard_table, hostile_sample
from benchmarks.timing import duration, timed

ANES = "PID ~ logpopul + TVnews + selfLR + age + educ + income"
MODELS = {
    "Ordinal, logit": macv.ordinal_average,
    "Ordinal, probit": partial(macv.ordinal_average, link="probit"),
    "Ordinal, cloglog": partial(macv.ordinal_average, link="cloglog"),
    "Multinomial": macv.multinomial_average,
}


def _ordered(y: Any, x: Any) -> Any:
    return OrderedModel(y, x[:, 1:] if x.shape[1] > 1 else None, distr="logit").fit(method="bfgs", disp=False)


def _mnlogit(y: Any, x: Any) -> Any:
    return sm.MNLogit(y, x).fit(disp=False)


def _mnlogit_from_formula(text: str, data: pd.DataFrame) -> Any:
    return sm.MNLogit.from_formula(text, data).fit(disp=False)


def _ordered_from_formula(text: str, data: pd.DataFrame) -> Any:
    if text.endswith("~ 1"):  # from_formula cannot build it
        return _ordered(data["PID"].to_numpy(), np.ones((len(data), 1)))
    return OrderedModel.from_formula(text, data, distr="logit").fit(method="bfgs", disp=False)


def _row(name: str, from_formula: Callable, from_arrays: Callable, rounds: int) -> list[str]:
    data = sm.datasets.anes96.load_pandas().data
    larger, average = data.sample(10 * len(data), replace=True, random_state=0), partial(MODELS[name], ANES, n_jobs=1)
    table, found = average(data).candidates, []
    y, designs = data["PID"].to_numpy(), [np.asarray(patsy.dmatrices(text, data)[1]) for text in table["formula"]]
    for _ in range(rounds):  # in turn, so that a drift in the machine's speed hits all alike
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs, fits = timed(lambda: [from_formula(text, data) for text in table["formula"]])
            ours = timed(lambda: average(data), 5)[0]
            bare = timed(lambda: [from_arrays(y, x) for x in designs])[0]
        found.append([ours, theirs / ours, bare / ours, timed(lambda: average(larger))[0] / ours])
    if (gap := np.abs(table["aic"] - [fit.aic for fit in fits]).max()) > 1e-3:
        raise AssertionError(f"statsmodels' AIC differs by {gap}.")
    ours, *ratios = np.median(found, axis=0)
    return [name, duration(ours), *(f"{ratio:.1f}" for ratio in ratios)]


def speed() -> pd.DataFrame:
    rows = [
        _row("Ordinal, logit", _ordered_from_formula, _ordered, 3),
        _row("Multinomial", _mnlogit_from_formula, _mnlogit, 11),
    ]
    ratios = ["Times faster than statsmodels (target 10)", "The same, from ready arrays"]
    return pd.DataFrame(rows, columns=["Model", "Whole average", *ratios, "Cost of 10 times the rows (at most 12)"])


def hostile_categories(rng: np.random.Generator, is_ordered: bool) -> pd.DataFrame:
    """Two to seven levels, some of them rare, with heavy-tailed covariates, a rare factor and uneven weights."""
    data = hostile_sample("Gaussian, identity", rng, (30, 60, 120, 250))
    count, x = rng.choice([2, 3, 4, 7]), data[["x1", "x2", "x3"]].to_numpy()
    shares = rng.dirichlet(np.full(count, rng.choice([1.0, 10.0])))
    if is_ordered:
        y = np.searchsorted(np.quantile(data["y"], np.cumsum(shares)[:-1]), data["y"])
    else:
        effects = rng.choice([0.2, 1.0]) * x @ rng.normal(size=(3, count))
        y = np.argmax(np.log(shares) + effects + rng.gumbel(size=(len(x), count)), axis=1)
    level, weight = rng.choice(4, len(x), p=[0.6, 0.25, 0.1, 0.05]), rng.gamma(2, 0.5, len(x))
    return data.assign(y=y, level=level, weight=weight)


def one_sample(name: str, by_subject: bool, seed: Any) -> Found | None:
    rng = np.random.default_rng(seed)
    data = hostile_categories(rng, name != "Multinomial")
    keywords = {"groups": "subject" if by_subject else None, "weights": "weight" if rng.random() < 0.3 else None}
    return compared(lambda cv: MODELS[name]("y ~ x1 + x2 + x3 + C(level)", data, cv=cv, n_jobs=1, **keywords), 1.0)


def guard(samples: int = 100) -> pd.DataFrame:
    data, found = sm.datasets.anes96.load_pandas().data, {}
    for number, (name, average) in enumerate(MODELS.items()):
        found[f"{name}: anes96"] = [compared(lambda cv, own=average: own(ANES, data, cv=cv), 1.0)]
        for by_subject, unit in enumerate(("rows", "subjects")):
            tasks = (delayed(one_sample)(name, by_subject, [19, number, by_subject, seed]) for seed in range(samples))
            found[f"{name}: {unit}"] = Parallel(-1)(tasks)
    return guard_table(found, "Worst error in probability")
