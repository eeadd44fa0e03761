"""``mixed_average``: fits against lme4 and MuMIn, leave-out against dense refits, and what it refuses."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import macv_sm as macv
from macv_sm._results.model_average import record_of
from macv_sm.exceptions import InputError, MacvError
from tests.helpers import close, on_simplex, reference, said, unwarned

IN_R = {
    "sleep": ("(1 + a | g)", {}),
    "teeth": ("(1 | g)", {}),
    "pastes": ("(1 | g/k)", {}),
    "pixel": ("(1 + a | g) + (1 | g:k)", {}),
    "dye": ("(1 | g)", {}),
    "cattle": ("(1 | g)", {"family": "binomial", "weights": "size"}),
    "ticks": ("(1 | g)", {"family": "poisson", "exposure": "size"}),
}
KINDS = {
    "intercept": ("(1 | g)", "gaussian"),
    "slope": ("(x | g)", "gaussian"),
    "nested": ("(x | g) + (1 | g:k)", "gaussian"),
    **{family: ("(1 | g)", family) for family in ("binomial", "poisson", "nb2")},
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def in_r(name):
    data, expected = (reference(file).query(f"name == {name!r}") for file in ("mixed_data", "mixed"))
    return data, {part: rows["value"].to_numpy() for part, rows in expected.groupby("part")}


@pytest.mark.parametrize("name", IN_R)
def test_a_fit_is_as_in_lme4(name):
    (data, expected), (random, keywords) = in_r(name), IN_R[name]
    result = macv.mixed_average(f"y ~ a + b + {random}", data, keep=f"a + b + {random}", **keywords)
    (modes, spreads), *_ = record_of(result).study.random_effects(record_of(result).average)
    found = {
        "coef": result.params,
        "components": result.variance_components.iloc[[0, 1, 2, 3, 4][: len(expected["components"])]],
        "effects": modes.head().to_numpy().T.ravel(),
        "spreads": spreads["Intercept"].head(),
        "conditional": result.predict(data.head(), conditional=True),
    }
    for part, values in found.items():
        np.testing.assert_allclose(values, expected[part], 1e-4, 1e-5, err_msg=part)
    close(result.candidates["aic"], expected["aic"], 1e-4)
    close(result.predict(conditional=True), result.predict(data, conditional=True))
    close(result.random_effects.iloc[0, : modes.shape[1]], modes.iloc[0])


@pytest.mark.parametrize("name", ["teeth", "pastes"])
def test_an_analysis_of_mumin_is_repeated(name):
    data, expected = in_r(name)
    result = macv.mixed_average(f"y ~ a + b + {IN_R[name][0]}", data, rule="smoothed_aicc")
    close(result.weights, expected["aicc weights"], 1e-6)
    close(result.params, expected["aicc coef"], 1e-5)


def test_the_sleep_study_needs_its_random_slope():
    result = macv.mixed_average("Reaction ~ Days + (Days | Subject)", macv.datasets.load("sleep"))
    close(result.candidates["cv"].iloc[1:], [1817.95498, 1783.74755], 1e-3)
    assert result.weights["Days + (1 + Days | Subject)"] > 0.9 and list(result.importance.index) == ["Days"]
    assert list(result.params.index) == ["Intercept", "Days"] and "Subject: corr(Intercept, Days)" in said(result)


def sample(kind, clusters=16, seed=0, spread=0.8):
    """The clusters have from 1 to 12 rows, in no order."""
    rng, family = np.random.default_rng(seed), KINDS[kind][1]
    g = rng.permutation(np.repeat(np.arange(clusters), 1 + np.arange(clusters) * 5 % 12))
    data = pd.DataFrame({"g": g, "k": rng.integers(0, 2, len(g)), "x": 1 + rng.standard_normal(len(g))})
    effects = spread * rng.standard_normal((4, clusters))
    data["z"] = rng.standard_normal(clusters)[g]
    eta = 0.5 * data["x"] + 0.3 * data["z"] + effects[0, g]
    if family == "gaussian":
        more = effects[1, g] * data["x"] * (kind != "intercept") + effects[2 + data["k"], g] * (kind == "nested")
        return data.assign(y=eta + more + rng.standard_normal(len(g)))
    if family == "binomial":
        return data.assign(y=rng.binomial(1, special.expit(eta - 0.5)))
    return data.assign(y=rng.poisson(np.exp(eta) * (rng.gamma(2, 0.5, len(g)) if family == "nb2" else 1)))


def fit(kind, data, fixed="x + z", **keywords):
    return macv.mixed_average(f"y ~ {fixed} + {KINDS[kind][0]}", data, family=KINDS[kind][1], **keywords)


def largest(kind, data, **keywords):
    return fit(kind, data, keep=f"x + z + {KINDS[kind][0]}", **keywords)


def log_likelihood(kind, result, rows):
    """Of one cluster: by its dense covariance matrix, or by a fine grid for its intercept."""
    eta, parts = result.params @ [np.ones(len(rows)), rows["x"], rows["z"]], result.variance_components.fillna(0)
    spread, y = parts["g: sd(Intercept)"], rows["y"].to_numpy()
    if KINDS[kind][1] == "gaussian":
        x, k, slope = rows["x"].to_numpy(), rows["k"].to_numpy(), parts.get("g: sd(x)", 0)
        covariance = spread**2 + slope**2 * np.outer(x, x) + parts["sd(Residual)"] ** 2 * np.eye(len(y))
        covariance += spread * slope * parts.get("g: corr(Intercept, x)", 0) * np.add.outer(x, x)
        return stats.multivariate_normal.logpdf(
            y, eta, covariance + parts.get("g:k: sd(Intercept)", 0) ** 2 * np.equal.outer(k, k)
        )
    z = np.linspace(-9, 9, 601)
    means = np.exp(eta + spread * z[:, None])
    laws = {"binomial": lambda: stats.bernoulli(means / (1 + means)), "poisson": lambda: stats.poisson(means)}
    law = laws.get(kind, lambda: stats.nbinom(1 / parts["alpha"], 1 / (1 + parts["alpha"] * means)))()
    return np.log(integrate.trapezoid(law.pmf(y).prod(axis=1) * stats.norm.pdf(z), z))


@every_kind
def test_leave_out_and_the_jackknife_equal_refits(kind):
    data = sample(kind)
    refits = [largest(kind, data[data["g"] != g], cv=2) for g in range(16)]
    expected = [log_likelihood(kind, refit, data[data["g"] == g]) for g, refit in enumerate(refits)]
    for cv, tolerance in (("exact", 2e-5), ("seal", 1e-3)):
        result = largest(kind, data, cv=cv)
        close(np.log(result.cv_predictions.iloc[:, 0]).groupby(data["g"]).sum(), expected, tolerance)
        squares = sum((refit.params - result.params) ** 2 for refit in refits)
        np.testing.assert_allclose(result.bse**2, 15 / 16 * squares, 10 * tolerance)
    height = sum(log_likelihood(kind, result, rows) for _, rows in data.groupby("g"))
    close(result.candidates["aic"], 2 * result.candidates["n_params"] - 2 * height, 1e-4)


def test_an_nb2_fit_is_a_maximum():
    """lme4 has no quadrature for it."""
    result = largest("nb2", data := sample("nb2"))

    def loss(at):
        parts = pd.Series(at[3:], ["g: sd(Intercept)", "alpha"])
        trial = type("Fit", (), {"params": pd.Series(at[:3]), "variance_components": parts})
        return sum(log_likelihood("nb2", trial, rows) for _, rows in data.groupby("g"))

    close(optimize.approx_fprime(np.append(result.params, result.variance_components), loss, 1e-7), 0, 1e-3)


@every_kind
@pytest.mark.parametrize(("clusters", "spread"), [(40, 0.15), (40, 0.0), (200, 0.8)])
def test_the_guard_holds_also_where_a_variance_reaches_0(kind, clusters, spread):
    data = sample(kind, clusters, 1, spread)
    guarded, exact = (fit(kind, data, keep="x + z", cv=cv) for cv in ("seal", "exact"))
    close(np.log(guarded.cv_predictions), np.log(exact.cv_predictions), 1e-3)
    assert clusters < 200 or guarded.diagnostics.refitted_share < 0.5


def test_a_variance_at_0_leaves_it_without_a_cluster_and_the_reverse():
    found = set()
    for seed in range(16):
        data = sample("intercept", 12, seed, 0.2)
        result = largest("intercept", data)
        for g in [*result.diagnostics.refitted["unit"].head(4), seed % 12]:
            refit = largest("intercept", data[data["g"] != g], cv=2)
            found.add((result.variance_components.iloc[0] == 0, refit.variance_components.iloc[0] == 0))
            expected = log_likelihood("intercept", refit, data[data["g"] == g])
            close(np.log(result.cv_predictions[data["g"] == g]).sum(), expected, 1e-3)
    assert len(found) == 4


@pytest.mark.parametrize("kind", ["binomial", "poisson", "nb2"])
def test_means_and_effects_are_for_the_population(kind):
    result, new = largest(kind, data := sample(kind, spread=1.5)), pd.DataFrame({"x": [2.0], "z": [0.0]})
    eta, spread = result.params @ [1, 2, 0], result.variance_components.iloc[0]
    close(
        result.predict(new),
        stats.norm(eta, spread).expect(special.expit if kind == "binomial" else np.exp, lb=-25, ub=25),
        1e-6,
    )
    low, high = (result.predict(data.assign(x=data["x"] + h)).mean() for h in (-1e-5, 1e-5))
    close(result.get_margeff().margeff["x"], (high - low) / 2e-5, 1e-6)
    close(result.get_means({"x": [2]}).summary_frame()["mean"], result.predict(data.assign(x=2)).mean())


def test_no_origin_or_unit_moves_the_weights():
    data = sample("nested")
    plain, moved = fit("nested", data), fit("nested", data.eval("y = 1e9 + 1e3 * y").eval("x = 2000 + x / 100"))
    close(moved.weights, plain.weights, 1e-4)
    close(moved.predict(conditional=True), 1e9 + 1e3 * plain.predict(conditional=True), 1)


def test_ways_to_write_the_random_terms():
    data = sample("nested").assign(room=lambda frame: 10 * frame["g"] + frame["k"]).rename(columns={"g": "my school"})
    school = "Q('my school')"
    texts = [f"(1 | {school}/k) + x", f"x + (1|room) + (1|{school})", f"x + (1 | k:{school}) + (1 | {school})"]
    first, *others = (macv.mixed_average(f"y ~ {text}", data) for text in texts)
    close([other.candidates["cv"] for other in others], [first.candidates["cv"]] * 2, 1e-7)
    again = macv.mixed_average(f"y ~ {texts[0]}", data, candidates=first.candidates["formula"])
    assert again.weights.equals(first.weights) and list(first.random_effects) == ["Intercept", "Intercept[k]"]


def test_listed_candidates_and_keep_may_name_slopes():
    data = sample("slope")
    assert len(fit("slope", data).weights) == 6 and len(fit("slope", data, keep="(x | g)").weights) == 2
    assert list(fit("slope", data, candidates=["z + (x | g)", "x + (1 | g)", "z"]).weights.index) == [
        *("x + (1 | g)", "z + (1 | g)", "x + z + (1 + x | g)")
    ]
    assert macv.candidate_set("y ~ x + z + (x | g)").index.equals(fit("slope", data).weights.index)


def test_a_factor_may_have_random_slopes():
    result = macv.mixed_average("y ~ x + C(k) + (x + C(k) | g)", sample("nested", 40), keep="x + C(k)")
    assert len(result.weights) == 4 and list(result.random_effects) == ["Intercept", "x", "C(k)[T.1]"]
    assert result.weights.iloc[-1] > 0.5 and len(result.variance_components) == 7


@every_kind
def test_a_result_does_what_the_others_do(kind, tmp_path):
    result = fit(kind, data := sample(kind, 24))
    result.save(tmp_path / "saved.macv")
    loaded = macv.load(tmp_path / "saved.macv")
    assert said(loaded) == said(result) and loaded.random_effects.equals(result.random_effects)
    assert on_simplex(fit(kind, data, candidates="search", rule="regularized").weights)
    assert 0.3 < result.bootstrap(8).bse["x"] / result.bse["x"] < 3 and result.cov_params().shape == (3, 3)
    assert np.isfinite(macv.evaluate(result, splits=2).test_losses).all(axis=None)
    with unwarned():
        pooled = macv.pool([result, result])
    close(pooled.params, result.params)
    assert "Variance components" in said(pooled) and "Intercept" in said(result.get_robustcov_results("unconditional"))
    assert list(result.wald_test_terms().table.index) == ["Intercept", "x", "z"]
    assert result.specifications("x")["std_err"].gt(0).all() and result.t_test("x = z").pvalue > 0
    close(result.get_robustcov_results(cluster=data["g"] // 2).params, result.params)
    assert len(result.plot_random_effects().axes) == result.random_effects.shape[1]
    for draw in (result.plot_candidates, result.plot_importance, result.plot_coefficients, result.plot_influence):
        assert not [label for label in draw().axes[0].get_yticklabels() if "variance" in label.get_text()]
    plt.close("all")


def test_a_conditional_prediction_needs_a_known_cluster():
    result = fit("slope", data := sample("slope"))
    assert result.predict(data.head(2).assign(g=[np.nan, 3]), conditional=True).isna().tolist() == [True, False]
    with pytest.raises(InputError, match="has the level 99"):
        result.predict(data.assign(g=99), conditional=True)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x", {}, "no random term"),
        ("y ~ x + (1 | g) + (1 | k)", {}, r"crossed random effects are not fitted.*C\(k\)"),
        ("y ~ x + (x || g)", {}, "always comes with the intercept"),
        ("y ~ x + (1 | g) + (0 + x | g)", {}, "always comes with the intercept"),
        ("y ~ x + (1 | g/k/row)", {}, "At most two levels"),
        ("y ~ x + (x | g/k)", {}, "Only the outer level"),
        ("y ~ z + (x | g)", {}, "only with its fixed term"),
        ("y ~ x + (1 | g/k)", {"candidates": ["x + (1 | g)"]}, "the formula's groupings"),
        ("y ~ x + (x | g)", {"keep": "(x | k)"}, "the formula's groupings"),
        ("y ~ x + (1 | g)", {"keep": "(x | g)"}, "the formula has none"),
        ("y ~ C(g) + (1 | g)", {}, "for which the random intercept stands"),
        ("cbind(y, row) ~ x + (1 | g)", {"family": "binomial"}, "successes . failures"),
        ("y ~ z + (z | g)", {}, "does not vary within"),
        ("y ~ x + (1 | k)", {}, "At least 3 are needed"),
        ("y ~ x + (1 | row)", {}, "has one row"),
        ("y ~ x + (1 | group)", {}, "group"),
        ("y ~ x + (1 | g + k)", {}, "followed by a column's name"),
        ("y ~ x + (x | g)", {"family": "poisson"}, "has one random intercept"),
        ("y ~ x + (1 | g)", {"family": "gamma"}, "use gee_average"),
        ("y ~ x + (1 | g)", {"weights": "row"}, "only for the trials"),
        ("I(y / 2) ~ x + (1 | g)", {"family": "poisson"}, "whole counts"),
        ("I(y / 1000) ~ x + (1 | g)", {"family": "binomial"}, "pass the trials as weights="),
        ("I(x > 1) ~ x + z + (1 | g)", {"family": "binomial"}, "reads the response"),
        ("y ~ x + none + (1 | g)", {"family": "poisson"}, "separates"),
        ("y ~ x + (1 | g)", {"cv": [(np.arange(50), np.arange(50, 90))]}, "left out whole"),
    ],
)
def test_refusals(formula, keywords, message):
    data = sample("poisson").assign(row=lambda frame: frame.index + 1, none=lambda frame: frame["y"] == 0)
    with pytest.raises(MacvError, match=message):
        macv.mixed_average(formula, data, **keywords)


@pytest.mark.parametrize("random", ["(1 | g)", "(1 + x | g)", "(1 | g/k)", "(x || g)"])
def test_another_function_points_here(random):
    with pytest.raises(InputError, match="mixed_average"):
        macv.ols_average(f"y ~ x + {random}", sample("slope"))
