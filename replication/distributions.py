"""The coverage of intervals for censored, two-part, fractional and choice responses."""

import numpy as np
import pandas as pd

from benchmarks.distributions import MODELS
from replication.common import replicate

_ROWS, _SLOPES, _SECOND, _AT = 240, np.array([0.5, 0.15, 0.0]), 0.5, 0.5


def _true_mean(name: str, shift: float) -> float:
    """By two million draws. Only the first row of a set has covariates."""
    model, rows = MODELS[name], np.arange(2_000_000)
    has_covariates = rows % max(model.size, 1) == 0
    first, second = _AT * _SLOPES.sum() * has_covariates, np.full(len(rows), _AT * _SECOND + shift)
    return model.draw(np.random.default_rng(0), first, second)[has_covariates].mean()


def _one_covered(rng: np.random.Generator, name: str, shift: float, mean: float) -> np.ndarray:
    model = MODELS[name]
    x = pd.DataFrame((rng.standard_normal((_ROWS, 3)) + rng.standard_normal((_ROWS, 1))) / 2**0.5, columns=list("abc"))
    data = model.table(rng, x, x @ _SLOPES, _SECOND * x["c"] + shift)
    result, new = model.fit(data, "a + b + c", "c"), data[: max(model.size, 1)].assign(a=0.0, b=0.0, c=0.0)
    new.loc[0, list("abc")] = _AT
    bounds = result.conf_int().reindex(["a", "b", "" if shift else f"{model.part}:c"]).to_numpy()
    of_mean = result.get_prediction(new, **{"groups": new["set"]} if model.size else {}).conf_int()
    lower, upper = np.vstack([bounds, np.asarray(of_mean)[:1]]).T
    truth = np.array([*_SLOPES[:2], _SECOND, mean])
    return np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))


def coverage(replications: int = 500) -> pd.DataFrame:
    designs = {name: (name, 0.0) for name in MODELS}
    designs |= {f"{name}, no excess zeros": (name, -40.0) for name in MODELS if name.startswith("Zero")}
    rows = {}
    for number, (label, (name, shift)) in enumerate(designs.items()):
        found = pd.DataFrame(replicate(_one_covered, replications, [63, number], name, shift, _true_mean(name, shift)))
        rows[label] = ["" if np.isnan(share) else f"{100 * share:.1f}" for share in found.mean()]
    table = pd.DataFrame(rows, ["Strong", "Weak", "Second part", "Mean"])
    return table.T.rename_axis("Model").reset_index()
