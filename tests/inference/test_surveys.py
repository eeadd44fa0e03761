"""Stratified designs against R's survey, and cells such as 'a:b' as clusters."""

import numpy as np
import pandas as pd
import pytest

import macv_sm as macv
from macv_sm._core.strata import Strata
from macv_sm.exceptions import InputError, InputTypeError
from tests.entries import FAMILIES, WITH_OPTIONS
from tests.helpers import close, reference, said, unwarned

DESIGN = {"weights": "w", "cluster": "unit", "strata": "stratum"}
MODELS = {
    "linear": lambda data, **design: macv.ols_average("y ~ a + b", data, candidates=["a + b"], **design),
    "logit": lambda data, **design: macv.glm_average(
        "event ~ a + b", data, family="binomial", candidates=["a + b"], **design
    ),
    "cox": lambda data, **design: macv.survival_average("Surv(y, event) ~ a", data, candidates=["a"], **design),
}


def survey(name="people"):
    return reference("survey_data").query("name == @name").reset_index(drop=True)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ["schools", "people"])
def test_errors_are_the_stratified_jackknife_of_r(name, model):
    """The people's clusters are numbered from 1 in each stratum, and one of them has no event recorded."""
    expected = reference("survey").query("name == @name and model == @model")
    res = MODELS[model](survey(name), **DESIGN)
    close(res.params, expected["coef"], 1e-6)
    close(res.bse, expected["jackknife"], 1e-6)
    close(res.get_robustcov_results("unconditional").bse, expected["linearised"], 1e-5)
    is_a_cluster_empty = name == "people" and model != "linear"
    assert res.df_resid_inference == expected["df"].iloc[0] - is_a_cluster_empty
    assert "stratified jackknife" in said(res)


def test_every_way_to_give_the_design_agrees(tmp_path):
    data = survey()
    res = MODELS["logit"](data, **DESIGN)
    assert "30 in 15 strata" in said(res)
    res.save(tmp_path / "survey.macv")
    plain = MODELS["logit"](data, weights="w")
    others = [
        macv.load(tmp_path / "survey.macv"),
        plain.get_robustcov_results(cluster="unit", strata="stratum"),
        plain.get_robustcov_results(cluster="stratum:unit").get_robustcov_results(strata="stratum"),
        plain.get_robustcov_results(strata="stratum").get_robustcov_results(cluster="unit"),
        MODELS["logit"](data, weights="w", cluster=data["unit"].to_numpy(), strata=data["stratum"].to_numpy()),
        MODELS["logit"](data.sample(frac=1, random_state=0).astype({"stratum": str}), **DESIGN),
        MODELS["logit"](
            data.assign(id=10 * data["stratum"] + data["unit"]), weights="w", groups="id", strata="stratum"
        ),
    ]
    for other in others:
        close(other.conf_int(), res.conf_int(), 1e-6)


def test_rows_and_cases_are_the_units_without_clusters():
    data = survey("schools").assign(n=lambda table: 1 + table["unit"] % 2)
    close(MODELS["linear"](data, weights="w", strata="stratum").bse, MODELS["linear"](data, **DESIGN).bse)
    repeated = data.loc[data.index.repeat(data["n"])].reset_index(drop=True)
    found, expected = (
        MODELS["linear"](data, freq_weights="n", strata="stratum"),
        MODELS["linear"](repeated, strata="stratum"),
    )
    close(found.conf_int(), expected.conf_int())


def test_many_replicates_are_found_to_first_order(monkeypatch):
    exact = MODELS["logit"](survey("schools"), **DESIGN).bse
    monkeypatch.setattr("macv_sm._core.deletion.covariance._MOST_REPLICATES_REFITTED", 0)
    ratios = MODELS["logit"](survey("schools"), **DESIGN).bse / exact
    assert (ratios != 1).all() and (np.abs(ratios - 1) < 0.02).all()


def _panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(160) // 4, "t": np.arange(160) % 4, "place": np.arange(160)})
    data = data.assign(x=rng.normal(size=160), z=rng.normal(size=160), size=rng.uniform(1, 2, 160), all=0)
    return data.assign(y=4 + 0.4 * data["x"] + 0.4 * rng.normal(size=40)[data["id"]] + rng.uniform(-1, 1, 160))


@pytest.mark.parametrize(
    "name", [name for name in FAMILIES | WITH_OPTIONS if name.split("-")[0] not in ("sar", "correlation")]
)
def test_one_stratum_gives_the_ordinary_jackknife(name):
    family = (FAMILIES | WITH_OPTIONS)[name]
    with unwarned():
        res = family.call("y ~ x", _panel(), candidates=["x"], **dict(family.keywords))

    def errors(result):
        has_rival_scales = name in ("survival-models", "ordinal-links")
        return result.get_margeff().summary_frame().iloc[:, 1] if has_rival_scales else result.bse

    plain = res.get_robustcov_results(cluster="id")
    stratified = plain.get_robustcov_results(strata="all")
    assert stratified.df_resid_inference == plain.df_resid_inference
    # Where the replicates are found to first order, the two differ by the factor G / (G - 1).
    assert np.allclose(errors(stratified), errors(plain), rtol=0.05, equal_nan=True) and errors(plain).notna().any()


@pytest.mark.parametrize("estimand", ["coefficient", "ate"])
def test_an_effect_without_controls_has_the_error_of_the_regression(estimand):
    data = survey().assign(d=lambda table: table["a"] - 1)
    effect = macv.effect_average("y ~ 1", data, "d", estimand=estimand, **DESIGN)
    res = macv.ols_average("y ~ d", data, keep="d", **DESIGN)
    assert "t(16)" in said(effect)
    assert effect.bse["d"] == pytest.approx(res.bse["d"], rel=0.03)


def test_half_samples_are_whole_and_have_the_designs_variance():
    strata = Strata("", np.repeat([0, 1, 2, 3], [2, 3, 4, 4]), np.array([2, 3, 4, 7]))
    rng = np.random.default_rng(0)
    counts = np.array([strata.half_sample(rng, np.arange(13)[::-1]) for _ in range(10_000)])
    assert set(counts.ravel()) == {0, 1, 2, 3}
    assert np.abs(counts.mean(axis=0) - 1).max() < 0.04
    assert np.abs(np.cov(counts.T) - strata.covariance(strata.changes(np.eye(13)))).max() < 0.06


def test_the_bootstrap_draws_within_strata():
    """The strata's means differ widely, which only a bootstrap across strata would count as error."""
    data = survey().assign(y=lambda table: table["y"] + table["stratum"])
    res = MODELS["linear"](data, cluster="unit", strata="stratum")
    drawn = res.bootstrap(400)
    assert np.allclose(drawn.bse, res.bse, rtol=0.12)
    assert np.allclose(drawn.conf_int().diff(axis=1)[1], res.conf_int().diff(axis=1)[1], rtol=0.12)
    shuffled = MODELS["linear"](data[::-1], cluster="unit", strata="stratum")
    close(shuffled.bootstrap(5).bse, res.bootstrap(5).bse)


def test_designs_that_have_no_variance_are_refused():
    data = survey()
    with pytest.raises(InputError, match=r"stratum 75 of stratum has a single cluster.*Merge it"):
        MODELS["linear"](data.query("stratum != 75 or unit == 1"), **DESIGN)
    with pytest.raises(InputError, match="one way of clustering"):
        MODELS["linear"](data, cluster=["unit", "a"], strata="stratum")
    with pytest.raises(InputError, match="Subject 1 lies in more than one stratum"):
        MODELS["linear"](data, groups="unit", strata="stratum")
    with pytest.raises(InputError, match="periods of one series"):
        MODELS["linear"](data.assign(t=data.index), time="t", strata="stratum")
    with pytest.raises(InputError, match=r"write strata\(...\) in the formula"):
        MODELS["cox"](data, strata="stratum")
    with pytest.raises(InputTypeError, match="matched sets as groups="):
        macv.conditional_logit_average("event ~ a", data, strata="stratum")


def test_cells_are_clusters(tmp_path):
    data = survey().astype({"unit": object})
    data.loc[:2, "unit"] = None
    data["cell"] = 10 * data["stratum"] + data["unit"].astype(float)
    res, expected = (macv.ols_average("y ~ a + b", data, cluster=name) for name in ("stratum:unit", "cell"))
    close(res.to_frame(), expected.to_frame())
    assert res.nobs == len(data) - 3 and "31 (stratum:unit)" in said(res)
    res.save(tmp_path / "cells.macv")
    close(macv.load(tmp_path / "cells.macv").get_robustcov_results(cluster="stratum:unit").bse, res.bse)
    close(
        res.get_robustcov_results(cluster=["stratum : unit", "b"]).bse,
        res.get_robustcov_results(cluster=["cell", "b"]).bse,
    )
    with pytest.raises(InputError, match="unt"):
        macv.ols_average("y ~ a", data, cluster="stratum:unt")


def test_a_colon_in_a_label_or_a_name_joins_nothing():
    data = survey("schools").assign(p=["x:y", "x"] * 100, q=["z", "y:z"] * 100)
    assert MODELS["linear"](data, cluster="p:q").df_resid_inference == 1
    assert MODELS["linear"](data.assign(**{"p:q": data.index % 5}), cluster="p:q").df_resid_inference == 4
