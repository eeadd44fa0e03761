"""Large model spaces: search against all subsets, and both strategies against a cross-validated lasso."""

import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold

import macv_sm as macv
from benchmarks.timing import decaying, duration, formula, timed

_SEEDS = range(5)


def search() -> pd.DataFrame:
    rows = []
    for name in ("Binary GEE, 150 subjects", "Least squares, 200 rows"):
        excess, shares = [], []
        for seed in _SEEDS:
            if name.startswith("Binary"):
                data = macv.simulate.binary_panel(150, decaying(14, 0.8), 0.3, seed=seed)
                found = [
                    macv.gee_average(formula(14), "subject", data, family="binomial", candidates=how)
                    for how in ("all", "search")
                ]
            else:
                data = macv.simulate.gaussian_panel(200, decaying(14, 0.8), visits=1, seed=seed)
                found = [macv.ols_average(formula(14), data, candidates=how) for how in ("all", "search")]
            excess.append(found[1].criterion / found[0].criterion - 1)
            shares.append(len(found[1].weights) / len(found[0].weights))
        rows.append(
            [
                name,
                f"{len(found[0].weights):,}",
                f"{min(shares):.1%} to {max(shares):.1%}",
                f"{np.median(excess):.4%}",
                f"{max(excess):.4%}",
            ]
        )
    return pd.DataFrame(
        rows, columns=["14 terms, 5 samples", "All subsets", "Fitted by search", "Median excess", "Worst excess"]
    )


def _binary_search(seed: int) -> tuple[float, int, float, float]:
    beta, columns = decaying(30, 0.8), [f"x{k}" for k in range(1, 31)]
    train, test = (macv.simulate.binary_panel(n, beta, 0.3, seed=[seed, n]) for n in (500, 5000))
    seconds, result = timed(
        lambda: macv.gee_average(formula(30), "subject", train, family="binomial", candidates="search")
    )
    model = LogisticRegression(l1_ratio=1, solver="liblinear", intercept_scaling=100, random_state=0)
    lasso = GridSearchCV(model, {"C": np.logspace(-2.5, 1, 22)}, scoring="neg_log_loss", cv=GroupKFold(10))
    lasso.fit(train[columns], train["y"], groups=train["subject"])
    predictions = result.predict(test).to_numpy(), lasso.predict_proba(test[columns])[:, 1]
    ours, theirs = (macv.losses.BinomialDeviance().value(test["mean"].to_numpy(), own).mean() for own in predictions)
    return seconds, len(result.weights), ours, theirs


def _wide_screen(seed: int) -> tuple[float, int, float, float]:
    beta, columns = decaying(1000, 2.0), [f"x{k}" for k in range(1, 1001)]
    train, test = (macv.simulate.gaussian_panel(n, beta, visits=1, seed=[seed, n]) for n in (200, 2000))
    seconds, result = timed(lambda: macv.ols_average(formula(1000), train, candidates="screen"))
    lasso = LassoCV(cv=10).fit(train[columns], train["y"])
    ours, theirs = (np.mean((own - test["mean"]) ** 2) for own in (result.predict(test), lasso.predict(test[columns])))
    return seconds, len(result.weights), ours, theirs


def against_lasso() -> pd.DataFrame:
    rows = []
    for name, one in {
        "search: binary GEE, 30 terms, 500 subjects": _binary_search,
        "screen: least squares, 1,000 columns, 200 rows": _wide_screen,
    }.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, count, ours, theirs = np.mean([one(seed) for seed in _SEEDS], axis=0)
        rows.append([name, duration(seconds), f"{count:,.0f}", f"{ours:.4f}", f"{theirs:.4f}"])
    return pd.DataFrame(
        rows, columns=["Mean of 5 samples", "Time", "Candidates fitted", "Our test loss", "Lasso's test loss"]
    )
