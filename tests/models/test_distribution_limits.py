"""What is particular to each of those models: its quantities, its boundaries, and the input that it refuses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.discrete.truncated_model import HurdleCountModel

import macv_sm as macv
from benchmarks import distributions
from macv_sm._models.beta.model import scaled_polygammas
from macv_sm.exceptions import DataWarning, FitError, InputError, LimitError, MacvError
from tests.helpers import close, said, unwarned
from tests.models.distributions import MODELS, by_scipy, fit, sample

ALL = "x + z + zero:z"


@pytest.mark.parametrize(("left", "right"), [(0, 2), (0, None), (None, 2)])
def test_a_tobits_quantities_are_those_of_its_normal(left, right):
    result = macv.tobit_average("y ~ x", sample("tobit"), left=left, right=right, keep="x")
    new, (a, b, log_scale) = pd.DataFrame({"x": [-3.0, 0.5, 4.0]}), result.params
    low, high = -np.inf if left is None else left, np.inf if right is None else right
    for row, law in enumerate(stats.norm(a + b * x, np.exp(log_scale)) for x in new["x"]):
        between, below, above = law.expect(lb=low, ub=high, conditional=True), law.cdf(low), law.sf(high)
        mean = (1 - below - above) * between + above * (right or 0)
        expected = {"latent": law.mean(), "censored": below + above, "uncensored_mean": between, "mean": mean}
        close([result.predict(new, which=which)[row] for which in expected], list(expected.values()), 1e-7)
    far = result.predict(pd.DataFrame({"x": [-200.0, 200.0]}), which="uncensored_mean")
    assert far.between(low, high, "neither").all()


def test_a_tobit_keeps_its_weights_in_any_units_and_in_single_precision():
    data = sample("tobit")
    plain = fit("tobit", data)
    moved = macv.tobit_average("y ~ x + z", data.assign(y=np.float32(0.1 + 0.3 * data["y"])), left=0.1, right=0.7)
    close(moved.weights, plain.weights, 1e-4)
    close(moved.params["x"], 0.3 * plain.params["x"], 1e-4)


@pytest.mark.parametrize("name", ["tobit", "choices", "sets"])
def test_a_monotone_likelihood_gets_firths_fit(name):
    data = sample(name).assign(never=lambda frame: (frame["y"] == 0) & (frame["id"] < 12))
    result = fit(name, data, "y ~ x + never", keep="never")
    row = result.to_frame().loc["never[T.True]"]
    assert result.candidates["firth"].all() and -20 < row["lower"] < row["coef"] < row["upper"] < 0
    close(
        np.log(result.cv_predictions),
        np.log(fit(name, data, "y ~ x + never", keep="never", cv="exact").cv_predictions),
        1e-3,
    )


def test_the_polygammas_are_scipys():
    x = np.geomspace(1e-8, 1e9, 200)
    for k, found in enumerate(scaled_polygammas(x, 4), 1):
        np.testing.assert_allclose(found, x**k * special.polygamma(k - 1, x), rtol=1e-8, atol=1e-10)


def test_a_precision_without_bound_is_an_error():
    data = sample("beta", 40).assign(alone=np.arange(40) == 0)
    with pytest.raises(FitError, match="does not converge"):
        macv.beta_average("y ~ alone", data, precision="alone", keep="alone + precision:alone")


@pytest.mark.parametrize("name", ["inflated", "inflated nb2", "hurdle", "hurdle nb2"])
def test_the_chances_of_the_counts_give_the_other_quantities(name):
    result, new = fit(name, sample(name), keep=ALL), sample(name).head(3)
    chances = result.predict(new, which="prob", counts=range(400))
    expected = [MODELS[name][1](result.params.to_numpy(), new.assign(y=y)) for y in range(5)]
    close(np.log(chances.iloc[:, :5].T), expected)
    close([chances.sum(axis=1), chances @ np.arange(400)], [np.ones(3), result.predict(new)])
    close(result.predict(new, which="zero"), chances[0])
    close(result.predict(new, which="positive_mean"), result.predict(new) / (1 - chances[0]))
    effects = result.get_margeff(which="prob", counts=[0, 2]).summary_frame()
    close(effects.loc[("z", 0), :], result.get_margeff(which="zero").summary_frame().loc["z"])


def test_an_exposure_multiplies_the_count_part_alone():
    data = sample("inflated").assign(years=2.0)
    plain, exposed = fit("inflated", data), fit("inflated", data, exposure="years")
    close(exposed.params, plain.params - [np.log(2), 0, 0, 0, 0], 1e-6)
    close(exposed.predict(data.assign(years=4)), 2 * plain.fittedvalues, 1e-6)


def too_few_zeros(rows=200):
    """Binomial counts have neither excess zeros nor overdispersion."""
    data = sample("inflated", rows)
    return data.assign(y=np.random.default_rng(1).binomial(4, special.expit(0.4 * data["x"] - 0.3)))


@pytest.mark.parametrize("family", ["poisson", "nb2"])
def test_without_excess_zeros_or_overdispersion_it_is_the_poisson(family):
    data = too_few_zeros()
    result = macv.zero_inflated_average("y ~ x", data, family=family, keep="x")
    poisson = macv.glm_average("y ~ x", data, family="poisson", keep="x", cv="exact")
    close(result.to_frame().iloc[:2], poisson.to_frame(), 2e-2)
    close(result.get_prediction(data).summary_frame(), poisson.get_prediction(data).summary_frame(), 1e-3)
    close(np.log(result.cv_predictions.iloc[:, 0]), stats.poisson.logpmf(data["y"], poisson.cv_predictions["x"]), 1e-3)
    assert np.isnan(result.bse["zero:Intercept"]) and "at infinity" in said(result)
    assert result.diagnostics.refitted_share < 0.1
    if family == "nb2":
        alpha = result.to_frame().loc["alpha"]
        assert alpha["coef"] == alpha["lower"] == 0 < alpha["upper"] < 1


def test_a_candidate_without_excess_zeros_has_no_part_in_their_coefficients():
    articles = macv.datasets.load("articles")
    result = macv.zero_inflated_average("art ~ ment", articles, zero="ment", family="nb2", keep="ment").reweight(
        "equal"
    )
    assert result.candidate_params.loc["ment", "zero:Intercept"] < -15 and "no excess zeros at all" in said(result)
    close(result.params.filter(like="zero"), result.candidate_params.iloc[-1].filter(like="zero"))
    close(result.params["ment"], result.candidate_params["ment"].mean())
    close(result.t_test("zero:Intercept = 0").effect, result.params["zero:Intercept"])


@pytest.mark.parametrize("seed", range(6))
def test_no_random_start_finds_a_higher_peak(seed):
    data, rng = sample("inflated nb2", 60, seed), np.random.default_rng(seed)
    data["y"] = rng.negative_binomial(1, 1 / (1 + np.exp(0.5 * data["x"])))
    params = fit("inflated", data, keep=ALL).params.to_numpy()
    with np.errstate(all="ignore"):
        heights = [
            MODELS["inflated"][1](at, data).sum()
            for at in (params, *(by_scipy("inflated", data, 2 * rng.standard_normal(5)) for _ in range(6)))
        ]
    assert heights[0] > np.nanmax(heights[1:]) - 1e-6


def test_a_zero_beyond_all_other_rows_does_not_predict_itself():
    """The fit makes it an excess zero with certainty, which nothing suggests once it is left out."""
    data = too_few_zeros(80)
    data.loc[data["z"].idxmax(), "y"], data.loc[data["z"].nlargest(2).index[1], "y"] = 0, 2
    result, row = fit("inflated", data, keep=ALL), data["z"].idxmax()
    assert result.predict(which="excess_zero")[row] > 0.999 and result.cv_predictions.iloc[row, 0] < 0.5


@pytest.fixture(scope="module")
def travel():
    data = macv.datasets.load("travel")
    with pytest.warns(DataWarning, match="Constant in every set, and so in no candidate: 'income'"):
        result = macv.conditional_logit_average("choice ~ mode * income + np.log(gcost)", data, groups="individual")
    return data, result


def test_new_sets_have_probabilities_that_sum_to_one(travel):
    data, result = travel
    new = data.drop(columns="choice").query("mode != 'bus'").sample(frac=1, random_state=0).astype({"gcost": float})
    new.loc[4, "gcost"] = np.nan
    sums = result.predict(new).groupby(new["individual"]).sum(min_count=1)
    assert sums.index[sums.isna()].tolist() == [2]
    close(sums.dropna(), 1, 1e-12)
    close(result.predict(data.drop(columns="individual"), groups=data["individual"]), result.fittedvalues)


def test_the_other_alternatives_respond(travel):
    data, result = travel

    def response(variable, where, factor):
        low, high = (
            result.predict(data.assign(**{variable: data[variable] + h * factor * where})) for h in (-1e-5, 1e-5)
        )
        return ((high - low) / 2e-5).groupby(data["mode"]).mean()

    is_air = data["mode"] == "air"
    for method, factor in (("dydx", 1), ("dyex", data["gcost"])):
        effects = result.get_margeff(method=method, by="mode", alternative={"mode": "air"}).margeff
        close(effects["gcost"], response("gcost", is_air, factor), 1e-7)
    own = result.get_margeff(by="mode").margeff
    close(own["gcost"], [response("gcost", data["mode"] == mode, 1)[mode] for mode in own["gcost"].index], 1e-7)
    close(own["income"], response("income", 1, 1), 1e-7)
    with pytest.raises(InputError, match="cannot be set together"):
        result.get_means({"income": [20], "gcost": [50]}, alternative={"mode": "air"})


def test_an_adjusted_mean_is_one_alternatives_share(travel):
    data, result = travel
    is_air = data["mode"] == "air"
    for name, changed in (("gcost", data["gcost"].mask(is_air, 60)), ("income", 60)):
        share = result.predict(data.assign(**{name: changed}))[is_air].mean()
        close(result.get_means({name: [60]}, alternative={"mode": "air"}).summary_frame()["mean"], share)
    for name, message in (("mode", "names the alternatives"), ("income", "with alternative= or by=")):
        with pytest.raises(InputError, match=message):
            result.get_means({name: None})
    assert result.get_margeff().margeff.isna().to_dict() == {"mode": True, "income": True, "gcost": False}


@pytest.mark.parametrize("candidates", ["all", "search", "screen"])
def test_a_trait_of_the_chooser_needs_no_term_of_its_own(travel, candidates):
    formula = "choice ~ mode + mode:income + np.log(gcost)"
    result = macv.conditional_logit_average(formula, travel[0], groups="individual", candidates=candidates)
    close(result.encompassing.params[travel[1].params.index], travel[1].encompassing.params, 1e-7)
    assert len(result.params) == 7


def test_a_coefficient_that_is_infinite_in_some_candidates_has_no_average():
    data = too_few_zeros().assign(g=lambda frame: frame["z"] > 0)
    data.loc[data["g"] & (data["id"] % 2 == 0), "y"] = 0
    result = macv.zero_inflated_average("y ~ x", data, zero="g", keep="x").reweight("equal")
    assert result.params.isna().tolist() == [False, False, True, True] and "no finite average" in said(result)
    assert result.get_margeff().summary_frame().notna().all(axis=None)


def test_a_tobit_without_a_censored_row_warns():
    with pytest.warns(DataWarning, match="No row is censored"):
        macv.tobit_average("y ~ x", sample("tobit").eval("y = y + 1"))


def test_several_events_are_predicted_given_their_number():
    result = fit("sets", data := sample("sets"))
    close(result.predict(data).groupby(data["id"]).sum(), data.groupby("id")["y"].sum())
    with pytest.raises(InputError, match="several events"):
        result.predict(data.drop(columns="y"))


def test_large_and_unequal_sets_are_as_in_statsmodels():
    data = sample("sets", 400).assign(id=np.repeat([0, 1, 2, 3, 4], [3, 7, 40, 110, 240]), y=lambda frame: frame["y"])
    data.loc[:2, "y"], data["x"] = [0, 1, 1], data["x"] + 50 * data["id"]
    centred = data[["x", "z"]] - data.groupby("id")[["x", "z"]].transform("mean")
    with unwarned():
        model = ConditionalLogit(data["y"], centred, groups=data["id"])
    result = fit("sets", data, keep="x + z")
    close(model.score(result.params.to_numpy()), 0, 1e-5)
    close(result.candidates["aic"], 4 - 2 * model.loglike(result.params.to_numpy()), 1e-7)


def test_sets_without_variation_are_dropped_and_reported(tmp_path):
    data = sample("choices")
    data.loc[data["id"] == 0, "y"], data.loc[data["id"] == 1, "y"] = 0, 1
    with pytest.warns(DataWarning, match="8 rows dropped as uninformative: 8 in sets whose response does not vary"):
        result = fit("choices", data)
    close(result.weights, fit("choices", data[8:]).weights)
    result.save(tmp_path / "sets.macv")
    assert len(result.diagnostics.rows_uninformative) == 8 and said(macv.load(tmp_path / "sets.macv")) == said(result)


@pytest.mark.parametrize(
    ("name", "change", "keywords", "message"),
    [
        ("tobit", "y = y - 0.1", {}, r"is -0.1 in row \d+, beyond left=0"),
        ("tobit", "y = 2 * y", {}, "beyond right=2"),
        ("tobit", "y = 2 * (y > 1)", {}, "family='binomial'"),
        ("tobit", "", {"left": 3}, "must be below `right`"),
        ("tobit", "", {"left": None, "right": np.inf}, "Use ols_average"),
        ("tobit", "", {"left": "z"}, "one number for all the rows"),
        ("beta", "y = y * (id > 0)", {}, "exactly 0 or 1 in 4 rows.*fractional logit"),
        ("beta", "y = 100 * y", {}, "Divide a percentage"),
        ("beta", "", {"precision": "y"}, "reads the response"),
        ("beta", "", {"precision": "0 + z"}, "each need their intercept"),
        ("inflated", "y = y / 2", {}, "whole counts.*exposure="),
        ("inflated", "y = y + 1", {}, "has no zeros"),
        ("hurdle", "y = 1 * (y > 0)", {}, "only 0 or 1"),
        ("inflated", "", {"formula": "y ~ x | z"}, "after the bar in 'x | z' as zero="),
        ("inflated", "zero = z", {"formula": "y ~ zero"}, r"write Q\('zero'\)"),
        ("inflated", "", {"keep": "zero:x"}, "not a term"),
        ("inflated", "", {"family": "negbin"}, "'nb2'"),
        ("inflated", "", {"hurdle": "no"}, "True or False"),
        ("inflated", "", {"candidates": "path"}, "candidates='search'"),
        ("choices", "y = y + 1", {}, "must be 1 for a case"),
        ("choices", "", {"formula": "np.where(y, 'case', 'control') ~ x"}, "= 'control', which is probably not meant"),
        ("choices", "id = index", {}, "a row for each member of a set"),
        ("choices", "", {"groups": None}, "must name the column of the sets"),
        ("choices", "w = 1 + y", {"weights": "w"}, "for a whole set"),
        ("choices", "", {"formula": "y ~ x + strata(id)"}, "pass its column as groups="),
        ("choices", "", {"formula": "y ~ w"}, "No term varies within the sets"),
        ("choices", "", {"cv": [(np.arange(90), np.arange(90, 120))]}, "left out whole"),
    ],
)
def test_refusals(name, change, keywords, message):
    data = sample(name).eval(change) if change else sample(name)
    with pytest.raises(MacvError, match=message):
        fit(name, data, **keywords)


def test_a_set_too_large_to_condition_on_is_refused():
    with pytest.raises(LimitError, match="glm_average with absorb="):
        fit("sets", sample("sets", 4000).assign(id=np.arange(4000) % 2))


def test_average_points_to_these_functions():
    data = sample("choices")
    with unwarned():
        models = {
            "conditional_logit_average": ConditionalLogit(data["y"], data[["x"]], groups=data["id"]),
            "zero_inflated_average": HurdleCountModel(sample("hurdle")["y"], sm.add_constant(data["x"])),
        }
    for function, model in models.items():
        with pytest.raises(InputError, match=function):
            macv.average([model])


@pytest.mark.parametrize("number", [18, 29, 31])
def test_the_guard_holds_in_awkward_sets_of_several_events(number):
    """These samples of the guard's study go wrong if the information is a rough difference."""
    assert distributions.one_sample("Conditional logit, 3 of 10", number)[0] < 1e-3
