"""Studies that the paper names but details only in its supplement. These designs are our own."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import macv_sm as macv
from benchmarks.timing import formula, nearest
from replication.common import RIVALS, method_cells, replicate, under

BY_LIKELIHOOD = ["averaging", "equal", "cv", "aic", "bic", "smoothed_aic"]
_LAGS = np.abs(np.subtract.outer(range(5), range(5)))
_TRUTHS = {"independence": np.eye(5), "exchangeable": 0.5 ** np.sign(_LAGS), "AR(1)": 0.5**_LAGS}


def _table(one: Any, replications: int, study: int, settings: list[dict[str, Any]], digits: int = 3) -> pd.DataFrame:
    rows = []
    for number, setting in enumerate(settings):
        losses = pd.DataFrame(replicate(one, replications, [study, number], *setting.values()))
        rows.append({**setting, **method_cells(losses, digits)})
    return pd.DataFrame(rows, dtype=object)


def _many_covariates(rng: np.random.Generator, n: int, candidates: str) -> dict[str, float]:
    beta = [0.2, *(0.8 * (-1.0) ** k / k for k in range(1, 31))]
    train, test = (macv.simulate.binary_panel(size, beta, 0.3, seed=rng) for size in (n, 250))
    result = macv.gee_average(formula(30), "subject", train, family="binomial", candidates=candidates, n_jobs=1)
    loss, truth = macv.losses.BinomialDeviance(), test["mean"].to_numpy()
    predictions = result.predict_candidates(test).fillna(0.0)
    return {
        method: 10 * loss.value(truth, (predictions @ under(result, method).weights).to_numpy()).mean()
        for method in list(RIVALS)[:5]
    }


def many_covariates(replications: int = 100) -> pd.DataFrame:
    return _table(
        _many_covariates,
        replications,
        3,
        [{"n": n, "Candidates": how} for n in (100, 200) for how in ("nested", "screen")],
    )


def true_correlation() -> np.ndarray:
    return np.where(_LAGS == 0, 1.0, 0.25 + 0.5 ** (_LAGS + 1))


def _correlation(rng: np.random.Generator, family: str, n: int) -> dict[str, float]:
    generate = macv.simulate.gaussian_panel if family == "gaussian" else macv.simulate.binary_panel
    data = generate(n, [0.2, 0.1], true_correlation(), seed=rng)
    structures = ["independence", "exchangeable", "ar1", "unstructured"]
    result = macv.correlation_average("y ~ x1", "subject", data, time="time", family=family, cov_struct=structures)
    return {
        method: np.sum((under(result, method).corr.to_numpy() - true_correlation()) ** 2)
        for method in BY_LIKELIHOOD[:3]
    }


def correlation(replications: int = 1000) -> pd.DataFrame:
    return _table(
        _correlation,
        replications,
        4,
        [{"Family": own, "n": n} for own in ("gaussian", "binomial") for n in (50, 100, 400)],
    )


def _true_structure(rng: np.random.Generator, truth: str, n: int) -> dict[str, float]:
    matrix = _TRUTHS[truth]
    data = macv.simulate.gaussian_panel(n, [0.2, 0.1], matrix, seed=rng)
    result = macv.correlation_average("y ~ x1", "subject", data, time="time")
    methods = ("averaging", "regularized", "cv")
    return {method: np.sum((under(result, method).corr.to_numpy() - matrix) ** 2) for method in methods}


def default_structures(replications: int = 1000) -> pd.DataFrame:
    settings = [{"Truth": truth, "n": n} for truth in _TRUTHS for n in (50, 100, 400)]
    return _table(_true_structure, replications, 17, settings, 4)


def _spatial(rng: np.random.Generator, n: int, method: str) -> dict[str, float]:
    points = rng.random((n, 2))
    data = macv.simulate.spatial_lag(nearest(points, 7), [1, 1, 0.5, 0.25, 0.1, 0.3], 0.5, seed=rng)
    matrices = {"3 nearest": nearest(points, 3), "15 nearest": nearest(points, 15), "none": None}
    result = macv.sar_average(formula(4), data, matrices, method=method, n_jobs=1)
    methods = BY_LIKELIHOOD[:3] if method == "ols" else BY_LIKELIHOOD
    return {own: np.mean((under(result, own).fittedvalues - data["mean"]) ** 2) for own in methods}


def spatial(replications: int = 300) -> pd.DataFrame:
    settings = [{"n": n, "Estimator": method} for n in (100, 400) for method in ("ml", "adjusted_ml", "ols")]
    return _table(_spatial, replications, 5, settings).fillna("")


def _quantile(rng: np.random.Generator, n: int, q: float) -> dict[str, float]:
    beta = [1, *(1 / k for k in range(1, 10))]
    train, test = (
        macv.simulate.quantile_panel(size, beta, 0.5, q=q, df=5, heteroskedasticity=0.3, seed=rng) for size in (n, 1000)
    )
    result = macv.quantreg_average(formula(8), train, q=q, groups="subject", candidates="nested", n_jobs=1)
    loss, y, predictions = macv.losses.Check(q), test["y"], result.predict_candidates(test).fillna(0.0)
    floor = loss.value(y, test["quantile"]).mean()
    return {
        method: 10 * (loss.value(y, predictions @ under(result, method).weights).mean() - floor)
        for method in BY_LIKELIHOOD
    }


def quantile(replications: int = 300) -> pd.DataFrame:
    return _table(_quantile, replications, 6, [{"n": n, "q": q} for n in (25, 100) for q in (0.1, 0.5)])


def cases(splits: int = 500) -> pd.DataFrame:
    epilepsy, columbus, airfare = map(macv.datasets.load, ("epilepsy", "columbus", "airfare"))
    points = columbus[["X", "Y"]].to_numpy()
    inverse_distance = 1 / (cdist(points, points) + np.diag(np.full(len(points), np.inf)))
    matrices = {
        "contiguity": macv.datasets.load("columbus_contiguity"),
        "nearest": nearest(points, 4),
        "distance": inverse_distance,
    }
    fares = "np.log(fare) ~ np.log(dist) + I(np.log(dist) ** 2) + concen + np.log(passen) + C(year)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", macv.exceptions.MacvWarning)
        averages = {
            "Epilepsy": macv.gee_average(
                "seizures ~ treat + np.log(base) + np.log(age) + period",
                "subject",
                epilepsy,
                time="period",
                family="poisson",
            ),
            "Columbus": macv.sar_average("CRIME ~ INC + HOVAL + OPEN + PLUMB + DISCBD", columbus, matrices),
            "Airfare, median": macv.quantreg_average(fares, airfare, groups="route", keep="np.log(dist)"),
        }
        rows = []
        for name, result in averages.items():
            # 115 of the 1,149 routes train, so that the choice of model matters.
            table = macv.evaluate(
                result, test_size=0.9 if name.startswith("Airfare") else 0.3, splits=splits, seed=7
            ).table
            for method, own in table.iterrows():
                rows.append(
                    {
                        "Data": name,
                        "Method": RIVALS[method],
                        "Mean": f"{own['mean']:.4g} ({own['se']:.2g})",
                        "Median": f"{own['q50']:.4g}",
                        "Less averaging's": ""
                        if method == "averaging"
                        else f"{own['difference']:+.3g} ({own['paired_se']:.2g})",
                    }
                )
    return pd.DataFrame(rows)
