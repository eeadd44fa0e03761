"""What a hint suggests is run, and must give the column that was meant."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import macv_sm as macv
from macv_sm.exceptions import DataWarning, FormulaError, InputError
from tests.helpers import close, unwarned


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"p": rng.uniform(0.1, 0.9, 60), "z": rng.normal(size=60), "y": rng.normal(size=60)})
    return table.assign(g=list("abc") * 20, h=list("uv") * 30, t=range(60), gap=table["z"].where(table["z"] < 1))


def fitted(side, data):
    return macv.ols_average(f"y ~ {side}", data, candidates=[side], time="t", cv="exact")


def hint_for(term, data):
    with pytest.raises(FormulaError) as refusal:
        fitted(term, data)
    return str(refusal.value)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        *((f"{name}(g)", "g") for name in ("factor", "as.factor", "as.character", "ordered", "as.ordered", "i")),
        ("relevel(g, ref='b')", "g"),
        ("i(g, 'b')", "g"),
        ("interaction(g, h)", "g * h"),
        ("as.numeric(z > 0)", "I(z > 0)"),
        ("is.na(gap)", "I(gap.isna())"),
        ("log(p + 1, base=10)", "np.log1p(p)"),
        ("qlogis(p)", "I(np.log(p) - np.log1p(-p))"),
        ("plogis(z - p)", "np.tanh((z - p) / 2)"),
        ("ceiling(z)", "np.floor(-z)"),
        ("ifelse(z > 0, z, 0)", "z.clip(0)"),
        ("pmax(z, 0)", "z.clip(0)"),
        ("pmin(z, 0)", "z.clip(upper=0)"),
        ("rank(z)", "I(z.rank())"),
        ("cumsum(z)", "np.cumsum(z)"),
        ("L(z, 2)", "lag(z, 2)"),
        ("ns(z, df=3)", "0 + cr(z, df=4)"),
        ("rcs(z, 4)", "0 + cr(z, df=4)"),
        ("s(z)", "0 + cr(z, df=5)"),
    ],
)
def test_the_code_offered_for_a_function_of_r_fits_the_model_that_was_meant(term, meant, data):
    offered = re.search(r"Write (.*) in its place", hint_for(term, data))[1]
    close(fitted(offered, data).fittedvalues, fitted(meant, data).fittedvalues)


@pytest.mark.parametrize(
    ("call", "value"),
    [("mean(z)", np.mean), ("median(z)", np.median), ("sd(z)", pd.Series.std), ("quantile(z, 0.5)", np.median)],
)
def test_the_code_offered_for_a_summary_has_its_value(call, value, data):
    offered = re.search(r"Write (.*) in its place", hint_for(f"I(p / {call})", data))[1]
    close(fitted(f"I(p / {offered})", data).params.iloc[1], fitted("p", data).params.iloc[1] * value(data["z"]))


@pytest.mark.parametrize("term", ["sort(z)", "unique(z)", "roll(z, 1)", "exp(z, p)", "ti(z, p)", "c(z)", "cluster(g)"])
def test_a_function_that_only_has_a_like_name_is_not_offered(term, data):
    assert "Did you mean" not in hint_for(term, data)


@pytest.mark.parametrize(("term", "meant"), [("sqrt(p)", "np.sqrt"), ("Lag(z)", "lag"), ("centre(z)", "center")])
def test_a_near_spelling_that_works_is_offered(term, meant, data):
    assert f"Did you mean {meant!r}" in hint_for(term, data)
    assert len(fitted(meant + term[term.index("(") :], data).params) == 2


@pytest.mark.parametrize("form", ["${:.2f}", "{:.2f} %", "€ {:.2f}"])
def test_the_remedy_for_numbers_with_signs_recovers_them(form, data):
    dressed = data.assign(p=data["p"].map(form.format))
    with pytest.raises(InputError, match="numbers as text") as refusal:
        fitted("p", dressed)
    pattern = ast.literal_eval(re.search(r"str\.replace\(('.*?'), ''", str(refusal.value))[1])
    close(pd.to_numeric(dressed["p"].str.replace(pattern, "", regex=True)), data["p"].round(2))


@pytest.mark.parametrize("other", ["New  York", "NewYork", "new york.", "New\u200b York"])
def test_the_remedy_for_labels_that_look_alike_merges_them(other, data):
    cities = data.assign(g=["Boston", "New York", other] * 20)
    with pytest.warns(DataWarning, match="differ only") as caught:
        fitted("g", cities)
    mapping = ast.literal_eval(re.search(r"replace\((\{.*\})\)", str(caught[0].message))[1])
    with unwarned():
        assert len(fitted("g", cities.assign(g=cities["g"].astype(object).replace(mapping))).params) == 2
