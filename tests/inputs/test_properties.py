"""Small hostile frames: every call gives a usable average or one of our own errors, and no foreign warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from tests.entries import ENTRIES
from tests.helpers import on_simplex, unwarned


def awkward_frame(rng, family):
    sizes = rng.integers(1, rng.choice([2, 3, 6]), rng.choice([2, 3, 6, 12, 20]))
    rows = sizes.sum()

    def numbers():
        draws = [
            rng.standard_normal(rows),
            rng.integers(0, 2, rows),
            np.ones(rows),
            rng.standard_cauchy(rows),
            np.arange(rows) == 0,
        ]
        return draws[rng.choice(5, p=[0.4, 0.3, 0.05, 0.2, 0.05])] * 10.0 ** rng.choice([0, 0, -12, 12]) + rng.choice(
            [0, 0, 0, 1e6]
        )

    x = numbers()
    responses = {
        "gaussian": lambda: 2 * x if rng.random() < 0.05 else numbers(),
        "binomial": lambda: 1 * (x > np.median(x) if rng.random() < 0.2 else rng.random(rows) < rng.choice([0.1, 0.5])),
        "poisson": lambda: rng.poisson(rng.choice([0.2, 3, 1e6]), rows),
        "gamma": lambda: rng.gamma(rng.choice([0.3, 5]), size=rows) * 10.0 ** rng.choice([0, -9, 9]),
    }
    data = pd.DataFrame(
        {"y": responses[family](), "x": x, "z": numbers(), "g": rng.choice(list("abc"), rows, p=[0.6, 0.33, 0.07])}
    )
    data = data.mask(rng.random(data.shape) < rng.choice([0, 0.05]))
    return data.assign(
        id=np.repeat(np.arange(len(sizes)), sizes),
        t=np.concatenate([np.arange(size) for size in sizes]),
        place=range(rows),
    )


def any_models(formula, data, **keywords):
    complete = data.dropna()
    with unwarned():
        models = [smf.ols(own, complete) for own in ("y ~ 1", "y ~ x", formula)] if len(complete) else []
    return macv.average(models, groups="id", **keywords)


def check(name, seed):
    """Whether the call gave an average."""
    rng = np.random.default_rng([seed, len(name)])
    family = (
        rng.choice(["gaussian", "binomial", "poisson", "gamma"])
        if name in ("gee", "glm", "correlation")
        else "gaussian"
    )
    data, keywords = awkward_frame(rng, family), {} if family == "gaussian" else {"family": family}
    keywords["cv"] = ["seal", "seal", "exact", 2][rng.integers(4)]
    keywords["guard"] = bool(rng.random() < 0.8)
    if name == "sar":
        keywords["method"] = rng.choice(["ml", "adjusted_ml", "ols"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", macv.exceptions.CandidateWarning)
        warnings.simplefilter("ignore", macv.exceptions.DataWarning)
        try:
            result = {**ENTRIES, "average": any_models}[name]("y ~ x + z + g", data, **keywords)
        except macv.exceptions.MacvError:
            return False
        assert on_simplex(result.weights) and np.isfinite(result.fittedvalues).all() and np.isfinite(result.criterion)
        assert "Candidates with weight" in str(result.summary()) and len(result.candidates) == len(result.weights)
    return True


@pytest.mark.parametrize("name", [*ENTRIES, "average"])
def test_awkward_frames(name):
    assert sum(check(name, seed) for seed in range(60)) >= 10
