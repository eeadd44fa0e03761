"""family='nb2' against statsmodels' discrete model, SciPy's distribution and brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import macv_sm as macv
from macv_sm._core.rows import Rows
from macv_sm._families.negative_binomial.likelihood import NegativeBinomial, log_likelihood, ml_alpha
from macv_sm.exceptions import InputError
from macv_sm.sklearn import ModelAverageRegressor
from tests.helpers import EPILEPSY, close, jackknife, panel, refit_without_each, said, unwarned


def counts(alpha=0.5, level=5.0, subjects=15, seed=0):
    data, rng = panel(subjects=subjects, balanced=False), np.random.default_rng(seed)
    mean = level * data["size"] * np.exp(0.6 * data["x"])
    return data.assign(y=rng.poisson(mean * rng.gamma(1 / alpha, alpha, len(data))), w=1 + data["t"] / 2)


def scipy_likelihood(y, mean, alpha):
    return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean)) if alpha else stats.poisson.logpmf(y, mean)


def means(params, data):
    return (data["size"] * np.exp(params[0] + params[1] * data["x"])).to_numpy()


def by_profile(data, weights=None):
    """'y ~ x' with exposure: weighted least squares at each alpha, and the root of the textbook score in alpha."""
    from scipy.special import digamma

    y, x = data["y"].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])
    w, size = np.ones(len(y)) if weights is None else data[weights].to_numpy(), data["size"].to_numpy()

    def at(alpha):
        beta = np.array([np.log(y.mean()), 0.0])
        for _ in range(15):
            mean = size * np.exp(x @ beta)
            rate = w / (1 + alpha * mean)
            beta = beta + np.linalg.solve((x.T * rate * mean) @ x, x.T @ (rate * (y - mean)))
        return beta, size * np.exp(x @ beta)

    def score(alpha):
        mean, r = at(alpha)[1], 1 / alpha
        return w @ (digamma(y + r) - digamma(r) - np.log1p(alpha * mean) + (mean - y) / (mean + r))

    alpha = optimize.brentq(score, 1e-5, 20, xtol=1e-11) if w @ ((y - at(0)[1]) ** 2 - y) > 0 else 0.0
    return np.append(at(alpha)[0], alpha)


def nb2(data, **keywords):
    return macv.glm_average("y ~ x", data, family="nb2", exposure="size", keep="x", **keywords)


@pytest.mark.parametrize("alpha", [0.0, 1e-4, 0.049, 0.051, 0.7, 30.0])
@pytest.mark.parametrize("largest", [31.0, 900.0])
def test_the_likelihood_and_its_derivatives(alpha, largest):
    y, mean = np.array([0, 1, 3, 25, 30, largest]), np.array([0.3, 1.004, 9, 25, 2, 0.8 * largest])
    close(log_likelihood(y, mean, alpha), scipy_likelihood(y, mean, alpha), 1e-9)

    likelihood = NegativeBinomial(Rows(y, np.ones((6, 1)), np.arange(6), np.ones(1)))

    def at(*moves):
        return likelihood.derivatives([np.log(mean)[None] + moves[0], likelihood.tau(np.c_[[alpha]]) + moves[1]], 3)

    for key, values in at(0, 0).items():
        if key:
            step = 1e-5 * np.eye(2)[key[-1]]
            slope = (at(*step)[key[:-1]] - at(*-step)[key[:-1]]) / 2e-5
            np.testing.assert_allclose(values, slope, rtol=1e-5, atol=1e-6, err_msg=str(key))


def test_ml_alpha_takes_the_higher_of_two_peaks():
    y = np.array([0, 0, 9, 0, 14, 1, 0, 7, 5000.0])
    mean, weights = np.append(np.full(8, 4.0), 5000), np.arange(9, 0, -1.0)
    assert weights @ ((y - mean) ** 2 - y) < 0  # so 0 is a peak too
    best = optimize.minimize_scalar(lambda a: -weights @ scipy_likelihood(y, mean, a), bounds=(0.1, 20))
    close(ml_alpha(y, mean, weights), best.x, 1e-4)
    assert ml_alpha(np.array([3.0, 4, 5]), np.full(3, 4.0)) == 0


def test_candidates_are_statsmodels_negative_binomial_fits():
    data = macv.datasets.load("epilepsy")
    result = macv.glm_average(EPILEPSY, data, family="nb2", groups="subject", candidates="nested")
    for label, row in result.candidates.iterrows():
        with unwarned():
            model = smf.negativebinomial(row["formula"], data)
            start, robust = model.fit(disp=0, maxiter=200).params, {"groups": data["subject"]}
            theirs = model.fit(start, method="newton", disp=0, cov_type="cluster", cov_kwds=robust)
        names, alone = theirs.params.index[:-1], result.reweight({label: 1}).get_robustcov_results("unconditional")
        close([*alone.params[names], row["alpha"]], theirs.params, 1e-7)
        close(alone.bse[names], theirs.bse[names], 1e-6)
        close(row[["aic", "bic"]], [theirs.aic, theirs.bic], 1e-6)
        fit = result.candidate(label)
        close([*fit.params, fit.family.alpha, fit.llf], [*theirs.params, theirs.llf], 1e-6)
    one = sm.families.NegativeBinomial(alpha=theirs.params["alpha"])
    close(
        result.candidates["cv"], [one.deviance(data["seizures"], own) for own in result.cv_predictions.T.values], 1e-5
    )
    assert f"Alpha (estimated): {one.alpha:.5g}" in said(result) and "in the heaviest candidate" in said(result)


@pytest.mark.parametrize(
    ("groups", "weights", "level"), [(None, None, 5), ("id", "w", 0.7), ("id", None, 1e5), ("id", "w", 1e10)]
)
def test_leave_out_and_the_jackknife_estimate_alpha_again(groups, weights, level):
    data = counts(level=level)
    units = np.arange(len(data)) if groups is None else data[groups].to_numpy()
    whole, without = by_profile(data, weights), np.array([by_profile(data[units != u], weights) for u in set(units)])
    expected, steps = means(without[units].T, data), (without - whole)[:, :2]
    for cv, tolerance in (("exact", 1e-7), ("seal", 1e-3)):
        result = nb2(data, groups=groups, weights=weights, cv=cv)
        close([*result.params, *result.candidates["alpha"]], whole, 1e-7)
        close(result.cv_predictions["x"], expected, tolerance * data["y"].std())
        np.testing.assert_allclose(result.bse**2, (len(steps) - 1) * np.mean(steps**2, axis=0), rtol=5 * tolerance)
    assert result.diagnostics.refitted_share < 1


def test_plain_seal_error_falls_as_the_cube_of_n():
    errors = []
    for subjects in (40, 160):
        plain, exact = (nb2(counts(subjects=subjects), **how) for how in ({"guard": False}, {"cv": "exact"}))
        errors.append(np.median(np.abs(plain.cv_predictions - exact.cv_predictions)))
    assert 0 < errors[1] < errors[0] / 4**2.5


def test_folds_and_clusters_estimate_alpha_again():
    data = counts().assign(site=lambda frame: frame["id"] % 5)
    splits = [(np.flatnonzero(data["site"] != k), np.flatnonzero(data["site"] == k)) for k in range(5)]
    result = nb2(data, cv=splits, cluster="site")
    close(result.cv_predictions["x"], refit_without_each(data, "site", lambda a, b: means(by_profile(a), b)), 1e-6)
    close(result.cov_params(), jackknife(data, "site", lambda train: by_profile(train)[:2]), 1e-7)


def tight():
    """Counts with less than Poisson spread."""
    data = counts(subjects=10)
    return data.assign(y=np.random.default_rng(0).binomial(40, 0.2 * data["size"] * np.exp(0.6 * data["x"]) / 1.1))


def test_without_overdispersion_it_is_the_poisson():
    data = tight()
    result, poisson = (
        nb2(data, cv="exact"),
        macv.glm_average("y ~ x", data, family="poisson", exposure="size", keep="x", cv="exact"),
    )
    assert result.candidates["alpha"].iloc[0] == 0 and "no overdispersion" in said(result)
    close([*result.params, *result.bse, result.criterion], [*poisson.params, *poisson.bse, poisson.criterion], 1e-7)
    close(result.candidates["aic"], poisson.candidates["aic"] + 2)
    assert isinstance(result.candidate("x").family, sm.families.Poisson)
    assert "NegativeBinomial" in str(result.summary())


@pytest.mark.parametrize("is_zero", [True, False])
def test_alpha_reaches_or_leaves_zero_without_a_unit(is_zero):
    """One count is raised to just short of, or just past, the point where alpha leaves 0."""
    data = tight()
    while by_profile(data)[2] == 0:
        data.loc[3, "y"] += 1
    data.loc[3, "y"] -= is_zero
    without = np.array([by_profile(data.drop(row)) for row in data.index])
    assert (by_profile(data)[2] == 0) == is_zero and 0 < np.count_nonzero(without[:, 2]) < len(data)
    for cv, tolerance in (("exact", 1e-6), ("seal", 1e-3)):
        close(nb2(data, cv=cv).cv_predictions["x"], means(without.T, data), tolerance * data["y"].std())


def test_a_peak_beyond_the_poissons_is_found():
    """The Poisson passes through the one large count, which makes alpha = 0 a local maximum."""
    data = pd.DataFrame({"y": [0, 0, 9, 0, 14, 1, 0, 7, 2, 5000, 5010], "x": [0] * 9 + [1, 1]})
    mean = data.groupby("x")["y"].transform("mean")
    assert np.sum((data["y"] - mean) ** 2 - data["y"]) < 0
    best = optimize.minimize_scalar(lambda a: -scipy_likelihood(data["y"], mean, a).sum(), bounds=(0.1, 20))
    assert -best.fun > scipy_likelihood(data["y"], mean, 0).sum()
    close(macv.glm_average("y ~ x", data, family="nb2", keep="x").candidates["alpha"], [best.x], 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_guard_holds_on_small_samples_with_an_outlier(seed):
    data = counts([1e-6, 0.02, 3][seed % 3], [0.5, 1e4][seed // 3], seed=seed)
    data.loc[0, "y"] = 3 * data.loc[0, "y"] + 8
    seal, exact = (macv.glm_average("y ~ x + z + size", data, family="nb2", cv=cv) for cv in ("seal", "exact"))
    close(seal.cv_predictions, exact.cv_predictions, 1e-3 * data["y"].std())


def test_alpha_comes_from_the_model_without_its_collinear_column():
    data = counts().assign(twice=lambda frame: 2 * frame["x"])
    expected = f"Alpha (estimated): {by_profile(data)[2]:.5g}"
    assert expected in said(macv.glm_average("y ~ x + twice", data, family="nb2", exposure="size"))


def test_gee_and_correlations_use_the_encompassing_alpha():
    data = counts()
    alpha = by_profile(data)[2]
    for average in (macv.gee_average, macv.correlation_average):
        ours, fixed = (
            average("y ~ x", "id", data, family=family, exposure="size", cov_struct=["exchangeable", "ar1"])
            for family in ("nb2", sm.families.NegativeBinomial(alpha=alpha))
        )
        close(ours.cv_predictions, fixed.cv_predictions, 1e-6)
        close([*ours.bse, ours.criterion], [*fixed.bse, fixed.criterion], 1e-6)
        close(ours.candidate(ours.weights.index[-1]).family.alpha, alpha, 1e-7)
        assert f"Alpha (estimated): {alpha:.5g}" in said(ours)


def test_results_work_and_survive_saving(tmp_path):
    data = counts()
    result = macv.glm_average("y ~ x + z", data, family="nb2", groups="id", weights="w", exposure="size")
    result.save(tmp_path / "nb2.macv")
    loaded = macv.load(tmp_path / "nb2.macv")
    assert said(loaded, eform=True) == said(result, eform=True) and "rate ratio" in said(result, eform=True).lower()
    pd.testing.assert_frame_equal(loaded.candidates, result.candidates)
    close(loaded.bootstrap(3).bse, result.bootstrap(3).bse)
    assert np.isfinite(macv.evaluate(result, splits=2).table["mean"]).all()
    single = nb2(data)
    close(single.get_margeff().margeff, [single.params["x"] * single.fittedvalues.mean()], 1e-5)
    regressor = ModelAverageRegressor(family="nb2", keep="x").fit(data[["x"]], data["y"])
    close(regressor.result_.params, by_profile(data.assign(size=1.0))[:2], 1e-7)


def test_what_cannot_estimate_alpha_is_refused():
    with pytest.raises(InputError, match=r"does not take ps\(\).*bs\(\)"):
        macv.glm_average("y ~ ps(x, df=6)", counts(), family="nb2")
    with pytest.raises(InputError, match="needs engine='auto'"):
        nb2(counts(), engine="statsmodels")
    with pytest.raises(InputError, match="must be at least 0"):
        macv.glm_average("x ~ z", counts(), family="nb2")
