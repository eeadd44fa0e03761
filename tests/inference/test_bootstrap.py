import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm._results.model_average import record_of
from tests.examples import every_kind, example, rows_for
from tests.helpers import close, panel


@pytest.mark.parametrize("kind", ["gee", "gee by statsmodels", "ols", "quantile", "models"])
def test_bootstrap_counts_are_copies_left_out_together(kind):
    data = panel(subjects=16)
    counts = np.resize([1, 2, 0, 3], 16)
    copies = pd.concat(
        [data[data["id"] == own].assign(copy=f"{own:02}-{k}") for own in range(16) for k in range(counts[own])],
        ignore_index=True,
    )
    splits = [
        (np.flatnonzero(copies["id"] != own), np.flatnonzero(copies["id"] == own)) for own in np.flatnonzero(counts)
    ]
    make = {
        "gee": lambda frame, groups, cv: macv.gee_average("y ~ x + z", groups, frame, cv=cv),
        "gee by statsmodels": lambda frame, groups, cv: macv.gee_average(
            "y ~ x", groups, frame, cv=cv, engine="statsmodels"
        ),
        "ols": lambda frame, groups, cv: macv.ols_average("y ~ x + z", frame, groups=groups, weights="size", cv=cv),
        "quantile": lambda frame, groups, cv: macv.quantreg_average("y ~ x + z", frame, q=0.31, groups=groups, cv=cv),
        "models": lambda frame, groups, cv: macv.average(
            [smf.ols("y ~ z", frame), smf.ols("y ~ x", frame)], groups=groups, cv=cv
        ),
    }[kind]
    expected, original = make(copies, "copy", splits), make(data, "id", "exact")
    estimator = record_of(original).study.estimator
    rows = np.flatnonzero(counts[estimator.rows.unit])
    drawn = record_of(original).procedure.apply(estimator.take(rows, counts[estimator.rows.unit[rows]]))
    close(drawn.weights, expected.weights[expected.weights > 0], 1e-5)
    close(drawn.predict(estimator), expected.predict(data), 1e-6)


@every_kind
def test_bootstrap_of_every_kind(name):
    result = example(name)
    draws = result.bootstrap(6)
    if name != "search":  # a search may reach candidates that the original did not
        close(draws.weights.sum(axis=1), 1)
    assert draws.params.std().max() > 0 and draws.params.equals(result.bootstrap(6).params)
    assert (draws.conf_int()[0] <= draws.conf_int()[1]).all() and "Percentile" in str(draws.summary())
    bands = draws.predict(rows_for(name))
    close(bands["prediction"], result.fittedvalues)
    assert (bands["lower"] < bands["upper"]).all() and draws.importance.shape == (6, len(result.importance))


def test_bootstrap_errors_match_the_sandwich_for_one_candidate():
    result = macv.ols_average("y ~ x + z", panel(subjects=150), groups="id", keep=["x", "z"])
    np.testing.assert_allclose(result.bootstrap(400).bse, result.bse, rtol=0.15)
