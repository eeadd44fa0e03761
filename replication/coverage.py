"""How often each kind of 95% interval covers the truth."""

import functools
from typing import Any

import numpy as np
import pandas as pd

import macv_sm as macv
from benchmarks.timing import formula, lattice
from replication.common import replicate

# A strong effect, a weak one (about 1.5 standard errors), and none.
BETAS = {
    "Binary GEE": [0.2, 0.6, 0.15, 0.0],
    "Least squares": [1.0, 0.6, 0.075, 0.0],
    "Median": [1.0, 0.6, 0.09, 0.0],
    "Spatial ML": [1.0, 0.6, 0.1, 0.0],
}
_POINT = pd.DataFrame({"x1": [1.0], "x2": [1.0], "x3": [1.0]})
_TERMS = ["x1", "x2", "x3"]


def _draw(name: str, rng: np.random.Generator, n: int = 100) -> pd.DataFrame:
    if name == "Spatial ML":
        return macv.simulate.spatial_lag(lattice(15, 15), BETAS[name], 0.4, seed=rng)
    generate = macv.simulate.binary_panel if name == "Binary GEE" else macv.simulate.gaussian_panel
    return generate(n, BETAS[name], 0.3 if name == "Binary GEE" else 0.5, seed=rng)


def _average(name: str, data: pd.DataFrame) -> Any:
    shared: dict[str, Any] = {"keep": "x1", "n_jobs": 1}
    if name == "Spatial ML":
        return macv.sar_average(formula(3), data, lattice(15, 15), **shared)
    if name == "Binary GEE":
        return macv.gee_average(formula(3), "subject", data, family="binomial", **shared)
    return (macv.ols_average if name == "Least squares" else macv.quantreg_average)(
        formula(3), data, groups="subject", **shared
    )


def _covers(bounds: pd.DataFrame, truth: Any) -> np.ndarray:
    lower, upper = bounds.to_numpy().T[-2:]
    return (lower <= truth) & (truth <= upper)


def _one(rng: np.random.Generator, name: str, draws: int) -> dict[str, Any]:
    beta, result = np.array(BETAS[name]), _average(name, _draw(name, rng))
    seed = int(rng.integers(2**31))
    bootstrap = result.bootstrap(draws, seed=seed, n_jobs=1)
    found = {
        "`conf_int`": _covers(result.conf_int().loc[_TERMS], beta[1:]),
        "`bootstrap().conf_int`": _covers(bootstrap.conf_int().loc[_TERMS], beta[1:]),
    }
    mean, effects = beta.sum(), beta[1:]
    if name == "Binary GEE":
        nodes, masses = np.polynomial.hermite_e.hermegauss(40)
        p = 1 / (1 + np.exp(-beta[0] - np.linalg.norm(beta[1:]) * nodes))
        mean, effects = 1 / (1 + np.exp(-mean)), beta[1:] * np.average(p * (1 - p), weights=masses)
    found["`get_margeff().conf_int`"] = _covers(result.get_margeff().conf_int().loc[_TERMS], effects)
    if name == "Spatial ML":  # a new unit with no neighbours, whose mean is x'b
        found["mean"] = _covers(bootstrap.predict(_POINT, w=np.zeros((1, 225))), mean).mean()
        neighbours, observed = lattice(15, 15).toarray(), result.fittedvalues + result.resid
        new = macv.simulate.gaussian_panel(225, beta, visits=1, seed=rng)
        y = new["y"] + 0.4 * neighbours @ observed / neighbours.sum(axis=1)
        found["row"] = _covers(result.prediction_interval(new, seed=seed, w=neighbours), y).mean()
    else:
        found["mean"] = _covers(bootstrap.predict(_POINT), mean).mean()
    if name in ("Least squares", "Median"):
        new = _draw(name, rng, 200)
        found["row"] = _covers(result.prediction_interval(new, seed=seed), new["y"]).mean()
        whole = _covers(result.prediction_interval(new, whole_subject=True, seed=seed), new["y"])
        found["subject"] = whole.groupby(new["subject"]).all().mean()
    found["weights"], found["weight bounds"] = result.weights.to_numpy(), bootstrap.weights_int()[["lower", "upper"]]
    return found


@functools.cache
def _study(replications: int, draws: int) -> dict[str, list[dict[str, Any]]]:
    return {name: replicate(_one, replications, [9, number], name, draws) for number, name in enumerate(BETAS)}


def coefficients(replications: int = 300, draws: int = 199) -> pd.DataFrame:
    rows = [
        [name, kind, *(f"{share:.1%}" for share in np.mean([own[kind] for own in found], axis=0))]
        for name, found in _study(replications, draws).items()
        for kind in found[0]
        if kind.startswith("`")
    ]
    return pd.DataFrame(rows, columns=["Estimator", "Interval", "Strong, kept", "Weak", "Zero"])


def predictions(replications: int = 300, draws: int = 199) -> pd.DataFrame:
    titles = {"mean": "`bootstrap().predict`", "row": "`prediction_interval`", "subject": "with `whole_subject`"}
    rows = []
    for name, found in _study(replications, draws).items():
        cells = {
            title: f"{np.mean([own[key] for own in found]):.1%}" if key in found[0] else ""
            for key, title in titles.items()
        }
        typical = np.mean([own["weights"] for own in found], axis=0)
        covered = np.mean([_covers(own["weight bounds"], typical) for own in found])
        rows.append({"Estimator": name, **cells, "`weights_int`": f"{covered:.1%}"})
    return pd.DataFrame(rows)
