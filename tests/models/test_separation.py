"""A candidate that separates gets Firth's fit, and rows whose count is 0 with certainty leave the sample."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import macv_sm as macv
from macv_sm.exceptions import FitError
from tests.helpers import close, jackknife, panel, reference, refit_without_each, said, unwarned
from tests.models.categories import DISTRIBUTIONS, MODELS, graded

pytestmark = pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")
links = sm.families.links
LINKS = {"logit": links.Logit, "probit": links.Probit, "cloglog": links.CLogLog, "cauchit": links.Cauchy}


def by_brglm2(what):
    return reference("firth").query("what == @what")["value"].to_numpy()


@pytest.fixture
def earners(wages):
    data = wages.head(120).assign(high=lambda data: 1 * (data["wage"] > 8), short=lambda data: 1 * (data["educ"] < 12))
    band = pd.cut(data["wage"], [0, 4, 8, np.inf], labels=False)
    return data.assign(
        dependants=data["numdep"] * (1 - data["short"]),
        others=1 + data["numdep"] * data["short"],
        middle=1 * (data["educ"] == 12),
        long=1 * (data["educ"] > 12),
        band=band.mask((data["short"] == 1) & (band == 2), 1),
    )


def only(function, formula, *arguments, **keywords):
    return function(formula, *arguments, candidates=[formula.partition("~ ")[2]], **keywords)


def trial(rows=120, seed=0):
    """A third of the controls have the event, and none of the treated."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"treat": np.repeat([0, 1], rows // 2), "age": rng.normal(size=rows)})
    y = (rng.random(rows) < expit(-0.8 + 0.5 * data["age"])) * (1 - data["treat"])
    return data.assign(y=y, id=np.arange(rows) // 3, size=rng.uniform(0.5, 2, rows))


def firth_logit(x, y):
    """Newton's method on X'(y - p + h (1/2 - p)) = 0, with dense matrices."""
    coef = np.zeros(x.shape[1])
    for _ in range(500):
        p = expit(x @ coef)
        inverse = np.linalg.inv((x.T * p * (1 - p)) @ x)
        leverage = p * (1 - p) * np.einsum("np,np->n", x @ inverse, x)
        coef = coef + (step := 0.7 * inverse @ x.T @ (y - p + leverage * (0.5 - p)))
        if np.abs(step).max() < 1e-10:
            return coef
    raise AssertionError("The reference does not converge.")


# The fits


@pytest.mark.parametrize("engine", ["auto", "statsmodels"])
@pytest.mark.parametrize("link", LINKS)
def test_a_glm_equals_brglm2_under_any_link(earners, link, engine):
    formula, family = "I(high * (1 - short)) ~ short + exper + female", sm.families.Binomial(LINKS[link]())
    result = only(macv.glm_average, formula, earners, family=family, engine=engine)
    close(result.params, by_brglm2(link), 1e-6)
    candidate = result.candidate("short + exper + female")
    close(candidate.params, by_brglm2(link), 1e-6)
    assert (np.array([result.bse, candidate.bse]) >= (1 - 1e-6) * by_brglm2(f"{link} errors")).all()


def test_complete_separation_trials_and_counts_equal_brglm2(earners):
    close(
        only(macv.glm_average, "high ~ wage + female", earners, family="binomial").params, by_brglm2("complete"), 1e-6
    )
    offset, trials = earners["exper"] / 50, earners["dependants"] + earners["others"]
    for response, weights in (("dependants + others", None), ("I(dependants / (dependants + others))", trials)):
        result = only(
            macv.glm_average, f"{response} ~ short", earners, family="binomial", offset=offset, weights=weights
        )
        close(result.params, by_brglm2("trials"), 1e-6)
    counts = only(macv.glm_average, "dependants ~ middle + long + exper", earners, family="poisson")
    close(counts.params, by_brglm2("poisson"), 1e-6)


def test_a_multinomial_equals_brglm2(earners):
    result = only(macv.multinomial_average, "band ~ short + exper", earners)
    close(result.params, by_brglm2("multinomial"), 1e-6)
    close(result.candidate("short + exper").params.T.to_numpy().ravel(), by_brglm2("multinomial"), 1e-6)


@pytest.mark.parametrize("link", DISTRIBUTIONS)
def test_an_ordinal_fit_is_where_the_penalised_likelihood_is_level(link):
    data = graded(15, 4).assign(floor=lambda data: 1 * (data["g"] == "a"))
    data["y"] *= 1 - data["floor"]
    result, x = only(MODELS[link], "y ~ x + floor", data), data[["x", "floor"]].to_numpy()

    def chances(params):
        return np.diff(DISTRIBUTIONS[link].cdf(params[2:] - (x @ params[:2])[:, None]), prepend=0, append=1)

    def penalised(params):
        slopes = np.array([chances(params + step) - chances(params - step) for step in 1e-5 * np.eye(5)]) / 2e-5
        information = np.einsum("ink,jnk->ij", slopes / chances(params).clip(1e-300), slopes)
        return np.log(chances(params)[np.arange(len(x)), data["y"]]).sum() + np.linalg.slogdet(information)[1] / 2

    params = result.params.to_numpy()
    slopes = [(penalised(params + step) - penalised(params - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    close(slopes, np.zeros(5), 1e-5)
    close(result.candidate("x + floor").bse[:3], result.get_robustcov_results("unconditional").bse[:3], 1e-6)


def test_two_categories_and_a_gee_under_independence_are_the_glm():
    data = trial()
    expected = only(macv.glm_average, "y ~ treat + age", data, family="binomial", groups="id")
    gee = only(macv.gee_average, "y ~ treat + age", "id", data, family="binomial", cov_struct="independence")
    close(gee.params, expected.params, 1e-7)
    close(gee.candidate("treat + age").params, expected.params, 1e-7)
    for model in ("logit", "multinomial"):
        result = only(MODELS[model], "y ~ treat + age", data, groups="id")
        close(result.predict(data)[1], expected.fittedvalues, 1e-7)
        assert result.bse.filter(like="treat").item() == pytest.approx(expected.bse["treat"], rel=0.01)


def test_a_two_by_two_table_gets_half_a_case_in_each_cell():
    data = trial()
    events, result = data["y"].sum(), macv.glm_average("y ~ treat", data, family="binomial", keep="treat")
    close(result.params["treat"], np.log(0.5 / 60.5) - np.log((events + 0.5) / (60.5 - events)), 1e-7)


@pytest.mark.parametrize("link", [links.Log, links.LogC, links.LogLog, links.CDFLink])
def test_a_treatment_that_prevents_every_event_stays_under_other_links(link):
    data = trial()
    if link is links.LogC:  # it reaches a risk of 1 in the limit, and not one of 0
        data["y"] = 1 - data["y"]
    result = macv.glm_average("y ~ treat", data, family=sm.families.Binomial(link()), keep="treat")
    close(result.fittedvalues.groupby(data["treat"]).mean(), data.groupby("treat")["y"].mean(), 0.02)
    assert result.candidates["firth"].all()


def test_the_penalty_does_not_depend_on_the_units_of_sampling_weights():
    data = trial()
    for function, keywords in ((macv.glm_average, {"family": "binomial"}), (macv.ordinal_average, {})):
        first, second = (function("y ~ treat + age", data, weights=k * data["size"], **keywords) for k in (1, 1000))
        close(first.params, second.params, 1e-6)
        close(first.bse, second.bse, 1e-6)


def test_criteria_are_at_the_supremum_of_the_likelihood():
    data = trial()
    controls = smf.logit("y ~ age", data.query("treat == 0")).fit(disp=0)
    for result in (
        macv.glm_average("y ~ treat + age", data, family="binomial"),
        macv.ordinal_average("y ~ treat + age", data),
    ):
        close(result.candidates.loc["treat + age", "aic"], controls.aic + 2, 1e-5)


# Leave-out


@pytest.mark.parametrize("unit", [None, "id"])
@pytest.mark.parametrize(("rows", "events"), [(40, 0), (40, 1), (400, 0), (400, 1)])
def test_leave_out_of_a_logit_is_within_the_tolerance_of_refits(rows, events, unit):
    data = trial(rows)
    data.loc[data.index[rows - events :], "y"] = 1

    def refit(train, test):
        x = patsy.dmatrix("treat + age", train)
        return expit(patsy.dmatrix("treat + age", test) @ firth_logit(np.asarray(x), train["y"].to_numpy()))

    expected = refit_without_each(data, unit, refit)
    for cv, tolerance in (("seal", 1e-3 * data["y"].std(ddof=0)), ("exact", 1e-7)):
        result = only(macv.glm_average, "y ~ treat + age", data, family="binomial", groups=unit, cv=cv)
        close(result.cv_predictions.iloc[:, 0], expected, tolerance)
        close(result.fittedvalues, refit(data, data), 1e-7)
        assert result.diagnostics.rows_unscored.empty


@pytest.mark.parametrize("seed", range(3))
def test_the_guard_sees_a_unit_that_changes_the_penalty_and_hardly_the_likelihood(seed):
    """A heavy row that is predicted with certainty has no score. But without it the other weights gain on the penalty,
    which lowers the risk of the treated, and its unit has one of those."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"treat": np.repeat([0, 1], [1800, 30]), "age": rng.uniform(-1, 1, 1830), "w": 1.0})
    data = data.assign(y=(rng.random(1830) < expit(data["age"])) * (1 - data["treat"]), id=data.index)
    data.loc[0, ["age", "y", "w", "id"]] = -15, 0, 600, 1829
    result = only(macv.glm_average, "y ~ treat + age", data, family="binomial", weights="w", groups="id")
    x, rest = np.asarray(patsy.dmatrix("treat + age", data)), (data["id"] != 1829).to_numpy()
    expected = expit(x[~rest] @ firth_logit(x[rest], data["y"].to_numpy()[rest]))
    close(result.cv_predictions.iloc[~rest, 0], expected, 1e-3 * data["y"].std(ddof=0))
    assert result.diagnostics.refitted_share < 0.01


FAMILIES = {
    "probit": lambda *given, **more: macv.glm_average(*given, family=sm.families.Binomial(links.Probit()), **more),
    "exchangeable": lambda formula, data, **more: macv.gee_average(
        formula, "id", data, family="binomial", cov_struct="exchangeable", **more
    ),
    "ar1": lambda formula, data, **more: macv.gee_average(
        formula, "id", data, family="binomial", cov_struct="ar1", **more
    ),
    "ordinal": MODELS["cloglog"],
    "multinomial": MODELS["multinomial"],
}


@pytest.mark.parametrize("subjects", [12, 90])
@pytest.mark.parametrize("family", FAMILIES)
def test_leave_out_of_other_models_is_within_the_tolerance_of_new_fits(family, subjects):
    has_levels, by_subject = family in ("ordinal", "multinomial"), family in ("exchangeable", "ar1")
    data = graded(subjects, 3 if has_levels else 2, seed=subjects).assign(y=lambda data: data["y"] * (data["g"] != "a"))
    guarded, exact = (only(FAMILIES[family], "y ~ x + g", data, weights="size", cv=cv) for cv in ("seal", "exact"))
    close(guarded.cv_predictions, exact.cv_predictions, 1e-3 * (1 if has_levels else data["y"].std(ddof=0)))
    assert subjects < 90 or guarded.diagnostics.refitted_share < 0.5
    for row in (0, 21, 46):
        is_out = data["id"] == data.loc[row, "id"] if by_subject else data.index == row
        anew = only(FAMILIES[family], "y ~ x + g", data[~is_out], weights="size").predict(data.loc[[row]])
        close(exact.cv_predictions.loc[row], anew[data.loc[row, "y"]] if has_levels else anew, 1e-6)


def test_a_large_sample_is_seen_to_separate_and_needs_few_refits():
    data = trial(6000).assign(g=lambda data: np.where(data.index >= 5970, "rare", np.where(data.index % 2, "a", "b")))
    result = macv.glm_average("y ~ g + age", data.query("treat == 0 or g == 'rare'"), family="binomial")
    assert result.candidates["firth"].to_dict() == {"1": False, "g": True, "age": False, "g + age": True}
    assert len(result.diagnostics.refitted) < 20
    used = data.loc[result.fittedvalues.index]
    for row in (0, 1, 5999):
        x, is_in = np.asarray(patsy.dmatrix("g + age", used)), used.index != row
        expected = expit(x[~is_in] @ firth_logit(x[is_in], used["y"].to_numpy()[is_in]))
        close([result.cv_predictions.loc[row, "g + age"]], expected, 1e-3 * used["y"].std())


def test_separation_in_one_fold_gives_firths_fit_in_all_but_not_in_a_forecast():
    data = trial().assign(y=lambda data: data["y"].mask(data.index == 119, 1))
    x, y = np.asarray(patsy.dmatrix("treat + age", data)), data["y"].to_numpy()
    splits = [(np.flatnonzero(data.index % 3 != k), np.flatnonzero(data.index % 3 == k)) for k in range(3)]
    result = only(macv.glm_average, "y ~ treat + age", data, family="binomial", cv=splits)
    close(result.params, firth_logit(x, y), 1e-7)
    for train, test in splits:
        close(result.cv_predictions.iloc[test, 0], expit(x[test] @ firth_logit(x[train], y[train])), 1e-7)
    data["t"] = np.where(data.index == 119, 2, data.index % 3)
    forward = only(macv.glm_average, "y ~ treat + age", data, family="binomial", time="t", cv=macv.RollingOrigin(1))
    close(forward.params, smf.logit("y ~ treat + age", data).fit(disp=0).params, 1e-6)
    assert forward.cv_predictions[data["t"] > 0].notna().all(axis=None)


def test_the_jackknife_is_kept_where_it_is_the_larger():
    data = trial(60)
    result = only(macv.glm_average, "y ~ treat + age", data, family="binomial", cv="exact")

    def refit(part):
        return firth_logit(np.asarray(patsy.dmatrix("treat + age", part)), part["y"].to_numpy())

    x, p = np.asarray(patsy.dmatrix("treat + age", data)), result.fittedvalues.to_numpy()
    parts = jackknife(data, None, refit), np.linalg.inv((x.T * p * (1 - p)) @ x)
    gaps = [np.linalg.eigvalsh(result.cov_params() - part) for part in parts]
    assert all(abs(gap[0]) < 1e-6 < gap[-1] for gap in gaps)


# The average


@pytest.mark.parametrize("term", ["treat", "C(treat)"])
def test_a_treatment_that_prevents_every_event_has_its_effect(term):
    data = trial()
    result = macv.glm_average(f"y ~ {term} + age", data, family="binomial")
    risks = result.predict(data).groupby(data["treat"]).mean()
    assert result.importance[term] > 0.8 and result.conf_int().filter(like="treat", axis=0).iloc[0, 1] < 0
    assert risks[0] == pytest.approx(data["y"][:60].mean(), abs=0.06) and risks[1] < 0.05
    assert result.candidates["firth"].tolist() == [False, True, False, True] and result.nobs == len(data)
    assert "2 candidates separate the responses" in said(result) and f"'{term} + age'" in said(result)
    close(result.candidate_params.loc["age", "age"], smf.logit("y ~ age", data).fit(disp=0).params["age"], 1e-7)
    assert result.bootstrap(5).params.filter(like="treat").lt(0).all(axis=None)


def test_a_gee_keeps_a_treatment_that_separates():
    data = trial(180)
    result = macv.gee_average("y ~ treat + age", "id", data, family="binomial")
    assert result.importance["treat"] > 0.8 and result.predict(data.query("treat == 1")).mean() < 0.05


def test_well_separated_classes_are_told_apart():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"kind": np.repeat([0, 1, 2], 40), "width": rng.normal(size=120)})
    data["length"] = np.repeat([0, 10, 14], 40) + rng.normal(size=120)
    for function in (macv.multinomial_average, macv.ordinal_average):
        assert (function("kind ~ length + width", data).predict(data).idxmax(axis=1) == data["kind"]).mean() > 0.93


def test_a_term_that_no_candidate_can_fit_is_refused():
    data = trial().assign(clinic=lambda data: data.index % 3)
    with pytest.raises(FitError, match=r"No candidate with 'treat' can be fitted, as it separates.*C\(\) term"):
        macv.glm_average("y ~ treat + age", data, family="binomial", absorb="clinic")
    with pytest.raises(FitError, match=r"No candidate with 'treat'.* can be fitted.*edge of.*logit for a risk"):
        macv.glm_average("y ~ treat + age", data, family=sm.families.Binomial(links.Identity()))
    assert macv.glm_average("y ~ treat + age + C(clinic)", data, family="binomial").importance["treat"] > 0.8


# Counts of 0


def sites():
    data = panel("count", 60).assign(
        a=lambda data: data["t"] % 2, closed=lambda data: 1 * (data["x"] + data["z"] > 0.6)
    )
    return data.assign(state=np.where(data["closed"], "closed", "open"), dose=data["closed"] * data["size"])


ZEROS = {
    "closed": ("closed == 1", ""),
    "I(1 - closed)": ("closed == 1", ""),
    "C(closed)": ("closed == 1", ""),
    "state": ("closed == 1", ""),
    "I(dose > 0)": ("closed == 1", ""),
    "dose": ("closed == 1", ""),
    "a:closed": ("closed == 1 and a == 1", ""),
    "g": ("g == 'a'", " + g"),
    "C(g, levels=['a', 'b', 'c'])": ("g == 'a'", " + g"),
    "a * g": ("a == 0 and g == 'a'", " + C(a.astype(str) + g)"),
    "a * closed": ("a == 0 and closed == 0", " + a + closed"),
}


@pytest.mark.parametrize("term", ZEROS)
def test_rows_with_certain_zeros_leave_the_sample_and_are_predicted_as_zero(term, tmp_path):
    data, (where, rest) = sites(), ZEROS[term]
    data["y"] *= ~(is_zero := data.eval(where))
    result = macv.glm_average(f"y ~ x + {term}", data, family="poisson")
    with unwarned():
        expected = smf.poisson(f"y ~ x{rest}", data[~is_zero]).fit(disp=0)
    assert result.diagnostics.excluded.empty and result.diagnostics.rows_uninformative.index.equals(data.index[is_zero])
    close(result.candidate_params["x"].iloc[-1], expected.params["x"], 1e-7)
    result.save(tmp_path / "zeros.macv")
    for average in (result, macv.load(tmp_path / "zeros.macv")):
        close(average.predict(data), result.fittedvalues.reindex(data.index, fill_value=0.0))
    # The rows that are certain have no effect, and still count in its mean.
    slopes = result.predict(data.assign(x=data["x"] + 1e-6)) - result.predict(data.assign(x=data["x"] - 1e-6))
    close(result.get_margeff().margeff["x"], slopes.mean() / 2e-6, 1e-6)
    close(result.get_margeff(by="t").margeff["x"], slopes.groupby(data["t"]).mean() / 2e-6, 1e-6)


@pytest.mark.parametrize(
    "fit",
    [
        lambda formula, data: macv.glm_average(formula, data, family="nb2", cv=4),
        lambda formula, data: macv.glm_average(formula, data, family="poisson", absorb="t"),
        lambda formula, data: macv.gee_average(formula, "id", data, family="poisson"),
    ],
)
def test_certain_zeros_bias_no_other_slope_in_any_model_of_counts(fit):
    data = sites().assign(y=lambda data: data["y"] * (1 - data["closed"]))
    result = fit("y ~ x + closed", data)
    close(result.params, fit("y ~ x", data.query("closed == 0")).params, 1e-7)
    assert not result.predict(data.query("closed == 1")).any()
    assert "0 with certainty" in " ".join(str(result.get_margeff().summary()).split())


def test_a_dummys_only_count_leaves_the_criterion_and_the_dummy_stays():
    data = sites()
    first, *others = data.index[data["closed"] == 1]
    data.loc[others, "y"] = 0
    result = macv.glm_average("y ~ x + closed", data, family="poisson")
    assert result.diagnostics.excluded.empty and list(result.diagnostics.rows_unscored) == [first]
    close(result.candidate_params.iloc[-1], smf.poisson("y ~ x + closed", data).fit(disp=0).params, 1e-6)


def test_a_level_without_counts_does_not_shrink_the_contrasts_of_the_others():
    data = sites().assign(site=lambda data: data.index % 4)
    data["y"] *= data["site"] != 2
    result, means = (
        macv.glm_average("y ~ C(site)", data, family="poisson", keep="C(site)"),
        data.groupby("site")["y"].mean(),
    )
    for at in ("overall", "mean"):
        close(result.get_margeff(at=at).margeff, means[[1, 3]] - means[0], 1e-6)
    closed = macv.glm_average("y ~ x + closed", data.assign(y=data["y"] * (1 - data["closed"])), family="poisson")
    with pytest.raises(macv.exceptions.InputError, match="cannot set closed"):
        closed.get_margeff(atexog={"closed": 1})


def test_counts_get_firths_fit_where_too_many_units_hold_a_levels_only_events():
    data = pd.DataFrame({"year": np.repeat(np.arange(5), 6), "corps": np.tile(list("abcdef"), 5)})
    data["y"] = 1 * ((data["corps"] < "c") | (data.index % 7 == 0) | (data.index == 29))
    result = macv.glm_average("y ~ corps", data, family="poisson", groups="year", keep="corps")
    # With one factor, Jeffreys' penalty adds half a count to each level.
    close(result.fittedvalues, (data.groupby("corps")["y"].transform("sum") + 0.5) / 5, 1e-6)


def test_zeros_that_prove_nothing_stay():
    data = sites()
    assert (
        macv.glm_average("y ~ x + closed", data.assign(y=data["y"] * (data["size"] > 1)), family="poisson").nobs == 240
    )
    # Without its margins, the product cannot single out the rows in which it is 0.
    assert (
        macv.glm_average(
            "y ~ a:closed + t - 1", data.assign(y=data["y"] * data["a"] * data["closed"]), family="poisson"
        ).nobs
        == 240
    )


def test_terms_that_separate_counts_only_together_are_refused_beside_absorbed_effects():
    data = sites().assign(b=lambda data: 1 * (data["g"] == "b"), c=lambda data: 1 * (data["g"] == "c"))
    with pytest.raises(FitError, match="'b', 'c' together predict some counts of 0"):
        macv.glm_average("y ~ b + c", data.assign(y=data["y"] * (data["g"] != "a")), family="poisson", absorb="t")
