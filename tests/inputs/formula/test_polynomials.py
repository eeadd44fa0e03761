"""``poly()`` in a formula, against R's."""

import pickle

import numpy as np
import pandas as pd
import pytest

import macv_sm as macv
from macv_sm._inputs.formula.polynomials import Polynomials
from macv_sm.exceptions import MacvError
from tests.helpers import close

# From R: p <- poly(c(1, 2, 4, 7, 11, 16, 22), 3); predict(p, c(0, 30))
R_AT_NEW_VALUES = [
    [-0.47172817652486, 0.60432198072015, -0.85924193354174],
    [1.100699078558, 2.6740928237786, 8.0023171248748],
]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(1, 9, 80), "z": rng.normal(size=80)})
    return table.assign(y=table["x"] - 0.1 * table["x"] ** 2 + table["z"] + rng.normal(size=80))


def single(side, data):
    return macv.ols_average(f"y ~ {side}", data, candidates=[side])


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (2000, 1), (0, 1e-80), (1e9, 1e3)])
def test_the_columns_are_those_of_r_in_any_units(origin, unit):
    basis, x = Polynomials(), origin + unit * np.array([1, 2, 4, 7, 11, 16, 22])
    basis.memorize_chunk(x, 3)
    close(basis.transform(origin + unit * np.array([0, 30])), R_AT_NEW_VALUES)
    columns = np.column_stack([np.full(7, 7**-0.5), basis.transform(x)])
    assert np.abs(columns.T @ columns - np.eye(4)).max() < 1e-12


@pytest.mark.parametrize("term", ["poly(x, 2)", "poly(x, degree=2)", "poly(x, 2, raw=True)"])
def test_predictions_and_margins_are_those_of_the_powers_even_after_saving(term, data, tmp_path):
    gaps = data.assign(x=data["x"].mask(data.index == 3))
    found, powers = single(f"{term} + z", gaps), single("x + I(x ** 2) + z", gaps)
    found.save(tmp_path / "poly.macv")
    new = pd.DataFrame({"x": [-5, np.nan, 20], "z": 0.0})
    for result in (found, macv.load(tmp_path / "poly.macv"), pickle.loads(pickle.dumps(found))):
        np.testing.assert_allclose(result.predict(new), powers.predict(new), rtol=1e-9)
    np.testing.assert_allclose(found.get_margeff().summary_frame(), powers.get_margeff().summary_frame(), rtol=1e-5)
    close(found.candidate(found.weights.index[0]).predict(new.dropna()), powers.predict(new.dropna()))


def test_raw_coefficients_are_those_of_the_powers(data):
    close(single("poly(x, 2, raw=True)", data).params.to_numpy(), single("x + I(x ** 2)", data).params.to_numpy())


def test_the_users_own_poly_wins(data):
    def poly(x, degree):
        return x**degree

    found = macv.ols_average("y ~ poly(x, 2)", data, keep="poly(x, 2)")
    close(found.params.to_numpy(), single("I(x ** 2)", data).params.to_numpy())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("poly(x, 0)", "at least 1"),
        ("poly(x, 1.5)", "whole number"),
        ("poly(np.sign(z), 2)", "needs 3 distinct values"),
        ("poly(x, z)", "one variable"),
        ("poly(x, z, degree=2)", "one variable"),
        ("poly(x, 2, raw=TRUE)", "write True"),
    ],
)
def test_refusals(term, message, data):
    with pytest.raises(MacvError, match=message):
        single(term, data)
