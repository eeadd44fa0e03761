"""QAICc against MuMIn's, and the refusal of AIC and BIC for overdispersed counts and trials."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm._core.rows import Rows
from macv_sm._families.criteria import pearson_dispersion
from macv_sm._results.model_average import record_of
from macv_sm.exceptions import DataWarning, UnavailableError
from tests.helpers import close, reference, said, unwarned
from tests.storage.corrected import FOLDER

SIDE, RULE = "treat + base + age", "smoothed_qaicc"
DATA = macv.datasets.load("epilepsy").assign(capped=lambda data: data["seizures"].clip(upper=20))
DATA = DATA.assign(spared=20 - DATA["capped"], share=DATA["capped"] / 20, trials=20)
AKAIKE = ["aic", "aicc", "bic", "smoothed_aic", "smoothed_aicc", "smoothed_bic"]


def counts(side=SIDE, data=DATA, **keywords):
    return macv.glm_average(f"seizures ~ {side}", data, family="poisson", **keywords)


def own(build, sides=("treat + base", "base + age", "treat"), **keywords):
    """No model has all the terms, so the dispersion is that of their union."""
    return macv.average({side: build(side) for side in sides}, **keywords)


def trials(family, **keywords):
    return macv.glm_average(f"capped + spared ~ {SIDE}", DATA, family=family, **keywords)


CASES = {
    "poisson": counts,
    "poisson, without the full model": lambda: counts(max_terms=2),
    "poisson, searched": lambda: counts(candidates="search"),
    "poisson, by statsmodels": lambda: counts(engine="statsmodels", cv=2),
    "poisson, own GLMs": lambda: own(lambda side: smf.glm(f"seizures ~ {side}", DATA, family=sm.families.Poisson())),
    "poisson, own": lambda: own(lambda side: smf.poisson(f"seizures ~ {side}", DATA)),
    "exposure": lambda: counts("treat + age", exposure="base"),
    "exposure, as a rate": lambda: counts("treat + age", DATA.eval("seizures = seizures / base"), weights="base"),
    "effects": lambda: counts("period + I(period ** 2)", absorb="subject", groups="subject"),
    "logit": lambda: trials("logit"),
    "logit, as shares": lambda: macv.glm_average(f"share ~ {SIDE}", DATA, family="binomial", weights="trials"),
    "logit, own": lambda: own(lambda side: smf.glm(f"capped + spared ~ {side}", DATA, family=sm.families.Binomial())),
    "probit": lambda: trials("probit"),
    "underdispersed": lambda: macv.glm_average(
        "educ ~ exper + female + tenure", macv.datasets.load("wages"), family="poisson"
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_that_of_mumin(name):
    with unwarned():
        result = CASES[name]().reweight(RULE)
    expected = reference("qaicc").query("case == @name.partition(',')[0]").set_index("candidate")
    expected = expected.loc[[label.replace(" ** ", "^") for label in result.weights.index]]
    close(result.candidates["qaicc"], expected["qaicc"], 1e-5)
    close(result.weights, expected["weight"] / expected["weight"].sum(), 1e-5)
    assert result.reweight("qaicc").weights.argmax() == expected["qaicc"].argmin()
    assert f"c-hat {expected['chat'].iloc[0]:.3g}" in said(result)


def test_frequencies_are_repeated_rows_and_collinear_terms_are_not_counted():
    data = DATA.assign(n=1 + 100 * (DATA["period"] > 2), twice=2 * DATA["base"])
    repeated = counts("treat + base", data.loc[data.index.repeat(data["n"])].reset_index(), cv=2).candidates["qaicc"]
    close(counts("treat + base", data, freq_weights="n").candidates["qaicc"], repeated, 1e-5)
    close(counts(f"{SIDE} + twice", data).candidates["qaicc"]["base"], counts().candidates["qaicc"]["base"], 1e-6)


@pytest.mark.parametrize("name", ["poisson", "poisson, own", "logit", "logit, own"])
def test_akaike_rules_are_refused_for_an_overdispersed_response(name):
    result = CASES[name]()
    for rule in AKAIKE:
        with pytest.raises(UnavailableError, match=r"overdispersed.*smoothed_qaicc.*nb2"):
            result.reweight(rule)
    assert list(macv.evaluate(result, splits=1).losses) == ["averaging", "equal", "cv"]
    with pytest.raises(UnavailableError, match="overdispersed"):
        macv.evaluate(result, methods="bic")


def test_other_responses_keep_them_and_have_no_qaicc():
    binary = DATA.assign(seizures=1 * (DATA["seizures"] > 4))
    negative = own(lambda side: smf.negativebinomial(f"seizures ~ {side}", DATA), ["base"], cv=2)
    nb2 = macv.glm_average("seizures ~ base", DATA, family="nb2")
    for result in (counts(data=binary), macv.glm_average("seizures ~ base", binary, family="logit"), nb2, negative):
        assert result.reweight("aic").weights.max() == 1 and "qaicc" not in result.candidates
        with pytest.raises(UnavailableError, match="Poisson GLMs and those of binomial trials"):
            result.reweight(RULE)


def test_a_saturated_table_has_no_dispersion():
    cells = DATA.groupby(["treat", "period"], as_index=False)["seizures"].sum()
    result = counts("C(treat) * C(period)", cells, rule="aic")
    with pytest.raises(UnavailableError, match="no residual degrees of freedom"):
        result.reweight(RULE)


@pytest.mark.parametrize("means", [np.full(4, 20.0), np.geomspace(0.001, 1, 100)])
def test_true_poisson_counts_are_seldom_called_overdispersed(means):
    """Pearson's dispersion itself is often above 2, with few rows or with small means."""
    samples, size = np.random.default_rng(0).poisson(means, (2000, len(means))), len(means)
    rows = (Rows(1.0 * y, np.zeros((size, 0)), np.arange(size), np.zeros(0)) for y in samples)
    found = [pearson_dispersion("Poisson", one, means, 0, None) for one in rows]
    assert np.mean([one.value > 2 for one in found]) > 0.06 > np.mean([one.is_excessive for one in found])


def test_each_training_set_and_draw_has_its_own_dispersion(tmp_path):
    result = counts(rule=RULE, groups="subject")
    found = macv.evaluate(result, splits=1, methods="qaicc")
    is_tested = DATA["subject"].isin(found.test_units[0])
    train, test = counts(data=DATA[~is_tested], rule=RULE, groups="subject"), DATA[is_tested]
    loss = macv.losses.PoissonDeviance().value(test["seizures"], train.predict(test)).sum()
    close(found.test_losses["averaging"], loss / test["subject"].nunique(), 1e-6)

    draws = np.random.default_rng(0).integers(1, 4, len(DATA))
    record = record_of(counts(rule=RULE))
    weights = record.procedure.run(record.study.estimator.take(np.arange(len(DATA)), draws))[1]
    close(weights, counts(data=DATA.loc[DATA.index.repeat(draws)].reset_index(), rule=RULE).weights, 1e-6)

    result.save(tmp_path / "fit.macv")
    loaded = macv.load(tmp_path / "fit.macv")
    assert said(loaded) == said(result)
    close(loaded.bootstrap(4).bse, result.bootstrap(4).bse, 1e-6)


def test_an_earlier_file_with_akaike_weights_keeps_its_numbers():
    """0.2.0 wrote the file, for 'seizures ~ treat + age' on the first 160 rows, with rule='smoothed_aic'."""
    with pytest.warns(DataWarning, match="ignores overdispersion"):
        stored = macv.load(FOLDER / "overdispersed_aic.macv")
    shares = np.exp((stored.candidates["aic"].min() - stored.candidates["aic"]) / 2)
    close(stored.weights, shares / shares.sum())
    assert "smoothed AIC" in said(stored)
    close(stored.reweight(RULE).weights, counts("treat + age", DATA.head(160), rule=RULE).weights)


def test_an_effect_refuses_it_for_its_treatment():
    with pytest.raises(macv.exceptions.InputError, match="models of the treatment"):
        macv.effect_average("seizures ~ base + age", DATA, "treat", estimand="att", family="poisson", rule=RULE)
