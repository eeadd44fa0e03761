import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import brentq
from statsmodels.genmod.generalized_estimating_equations import GEEResults

import macv_sm as macv
from benchmarks import guard
from tests.helpers import (
    AT_LENGTH,
    RESPIRATORY,
    close,
    jackknife,
    on_simplex,
    panel,
    reference,
    refit_without_each,
    trial,
    unwarned,
)
from tests.models.gee import LINKS, families, links, statsmodels_gee

STRUCTURES = {
    "independence": sm.cov_struct.Independence,
    "exchangeable": sm.cov_struct.Exchangeable,
    "ar1": lambda: sm.cov_struct.Autoregressive(grid=True),
}


@pytest.mark.parametrize(
    ("name", "criterion", "best", "equal"),
    [("respiratory", 502.5439, 505.5949, 529.9313), ("epilepsy", 1096.6042, 1111.9532, 1484.2324)],
)
def test_trials_match_statsmodels_refits(name, criterion, best, equal):
    exact, default = trial(name, cv="exact"), trial(name)
    table = reference(f"{name}_exact").merge(exact.candidates, on=["formula", "cov_struct"], validate="1:1")
    assert len(table) == len(exact.weights)
    close(table["cv_x"], table["cv_y"], 1e-3)
    close(table["weight_x"], table["weight_y"], 1e-3)
    close(
        [exact.criterion, exact.reweight("cv").criterion, exact.reweight("equal").criterion],
        [criterion, best, equal],
        1e-3,
    )
    close(default.cv_predictions, exact.cv_predictions, 1e-3 * (exact.fittedvalues + exact.resid).std(ddof=0))
    assert 0 < default.diagnostics.refitted_share < 0.1


def test_plain_seal_is_the_papers():
    close(trial("respiratory", guard=False).criterion, 502.5408, 1e-4)
    plain, exact = trial("epilepsy", guard=False), trial("epilepsy", cv="exact")
    assert (plain.cv_predictions / exact.cv_predictions - 1).abs().max().max() > 0.3
    assert len(plain.diagnostics.refitted) == 2  # the pairs whose quadratic has no root


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_plain_seal_error_falls_as_the_cube_of_n(structure):
    sizes, errors = [50, 100, 200, 400], []
    for n in sizes:
        squares = []
        for seed in range(4):
            data = macv.simulate.binary_panel(n, [0.2, -0.5, 0.3], 0.3, seed=seed)
            keywords = {"family": "binomial", "cov_struct": structure, "candidates": ["x1 + x2"]}
            plain, exact = (
                macv.gee_average("y ~ x1 + x2", "subject", data, **keywords, **how)
                for how in ({"guard": False}, {"cv": "exact"})
            )
            squares.append(np.mean((plain.cv_predictions - exact.cv_predictions).to_numpy() ** 2))
        errors.append(np.sqrt(np.mean(squares)))
    assert -3.5 < np.polyfit(np.log(sizes), np.log(errors), 1)[0] < -2.6


@pytest.mark.parametrize("case", [*guard.CASES, *guard.DESIGNS, guard.SPATIAL_BEST])
def test_guard_holds_on_unbalanced_heavy_tailed_samples(case):
    found = [guard.one_sample(case, [99, seed]) for seed in range(12 if AT_LENGTH else 2)]
    assert max(result.error for result in found if result) <= 1e-3


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(39, id="SEAL moves alpha further than Newton's step"),
        pytest.param(299, id="alpha's last change has yet to reach the coefficients"),
        pytest.param(1053, id="a refit pauses near a singular matrix"),
        pytest.param(1083, id="few subjects have pairs"),
    ],
)
def test_guard_holds_where_only_the_correlation_bends_the_equations(seed):
    assert guard.one_sample("Gaussian, identity", [8, seed]).error <= 1e-3


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize(("kind", "make_family", "link"), LINKS)
def test_engines_agree_with_statsmodels(kind, make_family, link, balanced):
    with unwarned():
        family = make_family(link())
    data = panel(kind, 40, balanced=balanced)
    keywords = {"family": family, "time": "t", "candidates": ["x + z"]}
    batched = macv.gee_average("y ~ x + z", "id", data, cov_struct=list(STRUCTURES), **keywords)
    # statsmodels' refits are slow, so in a short run the structures take turns.
    turn = (LINKS.index((kind, make_family, link)) + balanced) % len(STRUCTURES)
    for name in STRUCTURES if AT_LENGTH else [list(STRUCTURES)[turn]]:
        through = macv.gee_average("y ~ x + z", "id", data, cov_struct=name, engine="statsmodels", **keywords)
        close(batched.candidate_params.loc[f"x + z | {name}"], through.candidate_params.iloc[0], 1e-6)
        close(batched.cv_predictions[f"x + z | {name}"], through.cv_predictions.iloc[:, 0], 1e-3 * data["y"].std())
    for name, structure in STRUCTURES.items():
        theirs, ours = statsmodels_gee("y ~ x + z", data, family, structure()), batched.reweight({f"x + z | {name}": 1})
        close(ours.params, theirs.params, 1e-6)
        close(ours.get_robustcov_results("unconditional").bse, theirs.bse, 1e-6)


@pytest.mark.parametrize("engine", ["auto", "statsmodels"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_exact_leave_out_with_offset_and_exposure(name, engine):
    data = panel("count", 14, balanced=False).assign(shift=lambda frame: 0.1 * frame["t"])
    extras = {"offset": "shift", "exposure": "size"}
    result = macv.gee_average(
        "y ~ x", "id", data, family="poisson", cov_struct=name, cv="exact", engine=engine, **extras
    )

    def refit(train, test):
        params = statsmodels_gee("y ~ x", train, families.Poisson(), STRUCTURES[name](), **extras).params
        return np.exp(params.iloc[0] + params.iloc[1] * test["x"] + test["shift"]) * test["size"]

    close(result.cv_predictions["x"], refit_without_each(data, "id", refit), 1e-6)
    close(result.predict(data), result.fittedvalues)


class Neighbours(sm.cov_struct.CovStruct):
    """A user's structure: neighbouring rows correlate by 0.2."""

    def update(self, params):
        self.dep_params = 0.2

    def covariance_matrix(self, mean, index):
        return np.eye(len(mean)) + 0.2 * (np.eye(len(mean), k=1) + np.eye(len(mean), k=-1)), True


class OwnExchangeable(sm.cov_struct.Exchangeable):
    """A user's structure that estimates a parameter."""


@pytest.mark.parametrize(
    "make", [sm.cov_struct.Unstructured, lambda: sm.cov_struct.Stationary(2, grid=True), Neighbours, OwnExchangeable]
)
def test_other_structures_equal_statsmodels(make):
    data, structure = panel(subjects=25), make()
    before = dict(vars(structure))
    keywords = {"time": "t", "cov_struct": structure, "candidates": ["x"]}
    exact, seal = (macv.gee_average("y ~ x", "id", data, cv=cv, **keywords) for cv in ("exact", "seal"))

    def fit(train):
        return statsmodels_gee("y ~ x", train, families.Gaussian(), make(), time=train["t"].to_numpy())

    close(exact.cv_predictions["x"], refit_without_each(data, "id", lambda train, test: fit(train).predict(test)), 1e-6)
    close(exact.get_robustcov_results("unconditional").bse, fit(data).bse, 1e-6)
    close([exact.cov_params(), seal.cov_params()], [jackknife(data, "id", lambda train: fit(train).params)] * 2, 1e-6)
    close(seal.cv_predictions, exact.cv_predictions, 1e-3 * data["y"].std())
    assert vars(structure).keys() == before.keys() and structure.cov_adjust == []


def test_other_families_go_through_statsmodels():
    data, family = panel("gamma"), families.Tweedie(links.Sqrt(), var_power=1.5)
    seal, exact = (
        macv.gee_average("y ~ x", "id", data, family=family, cov_struct="exchangeable", cv=cv)
        for cv in ("seal", "exact")
    )
    close(
        seal.candidate_params.loc["x"],
        statsmodels_gee("y ~ x", data, family, STRUCTURES["exchangeable"]()).params,
        1e-6,
    )
    close(seal.cv_predictions, exact.cv_predictions, 1e-3 * data["y"].std())
    close(exact.candidates.loc["x", "cv"], family.deviance(data["y"], exact.cv_predictions["x"]))


def test_qic_matches_geepack():
    stored = reference("geepack")
    result = trial("respiratory", candidates=list(stored["side"].unique()), cov_struct=list(STRUCTURES))
    ours = result.candidates["qic"][stored["side"] + " | " + stored["cov_struct"]].to_numpy()
    # geepack divides the trace by an estimated scale, where ours is 1 for binary data.
    theirs = 2 * (stored["trace"] * stored["scale"] - stored["quasi_likelihood"]).to_numpy()
    independent = (stored["cov_struct"] == "independence").to_numpy()
    close(ours[independent], theirs[independent], 1e-6)
    # QIC() evaluates Omega at the independence fit, so the others agree exactly only with Pan's own Omega.
    close(ours, 2 * (stored["trace_at_fit"] - stored["quasi_likelihood"]), 1e-6)
    np.testing.assert_allclose(ours, theirs, rtol=5e-4)


@pytest.mark.parametrize(("kind", "family"), [("count", families.Poisson()), ("gaussian", families.Gaussian())])
def test_both_qics_follow_their_definitions(kind, family):
    data = panel(kind, balanced=False)
    result = macv.gee_average("y ~ x + z", "id", data, time="t", family=family, cov_struct="ar1")
    scale = statsmodels_gee("y ~ x + z", data, family, STRUCTURES["ar1"]()).scale
    fit = statsmodels_gee("y ~ x", data, family, STRUCTURES["ar1"]())
    mean = fit.fittedvalues.to_numpy()
    spread = np.sqrt(family.variance(mean))
    slopes = fit.model.exog / family.link.deriv(mean)[:, None]
    by_visit = data.assign(r=(data["y"] - mean) / spread).pivot(index="id", columns="t", values="r")
    empirical = (
        by_visit.fillna(0).T @ by_visit.fillna(0) / (by_visit.notna().T * 1.0 @ (by_visit.notna() * 1.0))
    ).to_numpy()
    bread = middle = 0
    for own in data.groupby("id").indices.values():
        lags, outer = np.abs(np.subtract.outer(own, own)), np.outer(spread[own], spread[own])
        solved = slopes[own].T @ np.linalg.inv(fit.cov_struct.dep_params**lags * outer)
        bread += solved @ slopes[own]
        middle += solved @ (empirical[: len(own), : len(own)] * outer) @ (slopes[own] / spread[own, None] ** 2)
    deviance, omega = family.deviance(data["y"], mean), (slopes.T / spread**2) @ slopes
    close(result.candidates.loc["x", "qic"], (deviance + 2 * np.trace(omega @ fit.cov_robust)) / scale, 1e-5)
    close(
        result.candidates.loc["x", "qic_modified"],
        (deviance + 2 * np.trace(np.linalg.solve(bread, middle))) / scale,
        1e-5,
    )
    assert result.reweight("qic").weights.idxmax() == result.candidates["qic"].idxmin()


def test_candidate_is_a_statsmodels_result():
    result, data = trial("respiratory"), macv.datasets.load("respiratory")
    fit = result.candidate("treat + age | ar1")
    assert isinstance(fit._results, GEEResults) and fit.model.formula == "status ~ treat + age" and fit.converged
    close(fit.predict(data), result.predict_candidates()["treat + age | ar1"], 1e-7)
    close(fit.cov_struct.dep_params, result.candidates.loc["treat + age | ar1", "alpha"], 1e-7)


@pytest.mark.parametrize("cv", ["seal", "exact"])
def test_identical_fits_share_their_weight(cv):
    weights = trial("respiratory", cov_struct=["independence", "exchangeable"], cv=cv).weights.to_numpy()
    assert weights.max() > 0
    np.testing.assert_array_equal(weights[:32], weights[32:])


def test_fits_that_agree_by_chance_keep_their_own_predictions():
    """Alpha is 0 in the whole sample, where the fit is that of independence, but not without a subject."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(600) // 2, "x": rng.normal(size=600)})
    noise, contrast = rng.normal(size=600), np.tile([1, -1], 300)

    def fitted(shared, cv):
        y = data["x"] + noise + abs(shared) * shared_noise * (1 if shared > 0 else contrast)
        structures = ["independence", "exchangeable"]
        return macv.gee_average("y ~ x", "id", data.assign(y=y), keep="x", cov_struct=structures, cv=cv)

    shared_noise = rng.normal(size=300).repeat(2)
    shared = brentq(lambda size: fitted(size, "seal").candidates["alpha"].iloc[1] - 1e-7, -1, 1)
    seal, exact = (fitted(shared, cv).cv_predictions.diff(axis=1).iloc[:, 1] for cv in ("seal", "exact"))
    assert (seal - exact).abs().max() < 0.5 * exact.abs().max()


@pytest.mark.parametrize("seed", range(8))
def test_order_labels_and_units_change_nothing(seed):
    rng = np.random.default_rng(seed)
    kind, family = [("binomial", "binomial"), ("count", "poisson"), ("gaussian", "gaussian"), ("gamma", "gamma")][
        seed % 4
    ]
    data = panel(kind, 40, seed, balanced=seed < 4)
    names = dict(enumerate(f"s{k}" for k in rng.permutation(40)))
    other = data.assign(id=data["id"].map(names), x=data["x"] * 10.0 ** rng.integers(-9, 10)).sample(
        frac=1, random_state=seed
    )
    first, second = (macv.gee_average("y ~ x + z + g", "id", own, time="t", family=family) for own in (data, other))
    close(second.fittedvalues.loc[data.index], first.fittedvalues, 1e-6)
    close(second.criterion, first.criterion, 1e-6 * first.criterion)
    assert on_simplex(first.weights) and first.optimality_gap < 1e-8 * first.criterion
    assert first.criterion <= first.candidates["cv"].min() * (1 + 1e-12)


def test_step_control_survives_untransformed_counts():
    data = macv.datasets.load("epilepsy")
    seal, exact = (
        macv.gee_average("seizures ~ treat + base + age", "subject", data, family="poisson", cv=cv)
        for cv in ("seal", "exact")
    )
    assert exact.diagnostics.excluded.empty
    close(seal.cv_predictions, exact.cv_predictions, 1e-3 * data["seizures"].std())


@pytest.mark.parametrize("part", range(4))
def test_small_training_samples_all_finish(part):
    data = macv.datasets.load("respiratory")
    for seed in range(part, 1000 if AT_LENGTH else 200, 4):
        training = data["subject"].isin(np.random.default_rng(seed).choice(111, 34, replace=False) + 1)
        result = macv.gee_average(RESPIRATORY, "subject", data[training], time="month", family="binomial")
        predictions = result.predict(data[~training])
        assert ((predictions > 0) & (predictions < 1)).all() and on_simplex(result.weights)


@pytest.mark.parametrize("engine", ["auto", "statsmodels"])
def test_separation_is_found_with_and_without_a_subject(engine):
    data = panel("binomial", 30)
    data["all"], data["nearly"] = (data["id"] < 3) * 1.0, (data["id"] < 4) * 1.0
    data.loc[data["id"] < 3, "y"], data.loc[data["id"] == 3, "y"] = 1, [0, 1, 0, 1]
    result = macv.gee_average(
        "y ~ x + all + nearly", "id", data, family="binomial", cov_struct="ar1", max_terms=1, engine=engine
    )
    assert list(result.candidates.query("firth").index) == ["all", "nearly"] and result.diagnostics.excluded.empty
    assert np.isfinite(result.fittedvalues).all() and np.isfinite(result.bse[["Intercept", "x"]]).all()


def test_correlation_that_is_not_positive_definite_is_excluded():
    rng = np.random.default_rng(0)
    first = rng.standard_normal(30)
    # Pairs correlate near -1, which no exchangeable matrix of the one long subject can.
    data = pd.DataFrame(
        {
            "id": [*np.repeat(range(30), 2), *[30] * 5],
            "y": [*np.column_stack([first, -0.9 * first]).ravel(), *rng.standard_normal(5)],
        }
    )
    result = macv.gee_average("y ~ 1", "id", data, cov_struct=["independence", "exchangeable"])
    assert "not positive definite" in result.diagnostics.excluded["1 | exchangeable"]


def test_subjects_of_one_row_reduce_to_a_glm():
    data = panel("count").assign(id=lambda frame: range(len(frame)))
    result = macv.gee_average("y ~ x", "id", data, family="poisson")
    close(result.fittedvalues, macv.glm_average("y ~ x", data, family="poisson").fittedvalues)
