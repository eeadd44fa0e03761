"""A likelihood that the package knows nothing of: the normal, censored from below. It is the model for adding one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import macv_sm as macv
from macv_sm._engine.likelihood.by_rows import RowLikelihood
from macv_sm._families.likelihood.distribution import DistributionEstimator, DistributionStudy
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.prepared import prepare
from macv_sm._results.fitting import fit_average
from macv_sm._storage.averages import restore
from tests.helpers import close, jackknife, on_simplex, refit_without_each, said


class CensoredNormal(RowLikelihood):
    """The predictors are the latent mean and log sigma. Both kinds of row depend on r = (y - mean) / sigma."""

    @property
    def units(self):
        return self.rows.spread, 1.0

    def guess(self):
        return self.rows.y.mean(), np.log(self.rows.spread)

    def open_sides(self):
        return -self.rows.further[:, 0]

    def derivatives(self, eta, order):
        is_censored, sigma = self.rows.further[:, 0] == 1, np.exp(eta[1])
        r = (self.rows.y - eta[0]) / sigma
        log_density, log_tail = -(r**2 + np.log(2 * np.pi)) / 2, special.log_ndtr(r)
        mills = np.exp(log_density - log_tail)
        slope, curvature = np.where(is_censored, mills, -r), np.where(is_censored, -mills * (r + mills), -1.0)
        found = {(): np.where(is_censored, log_tail, log_density - eta[1])}
        found |= {(0,): -slope / sigma, (1,): -slope * r - ~is_censored, (0, 0): curvature / sigma**2}
        return found | {(0, 1): (curvature * r + slope) / sigma, (1, 1): (curvature * r + slope) * r}


class Tobit(DistributionEstimator):
    extra_names = ("log_sigma",)

    def row_likelihood(self, candidate):
        return CensoredNormal(self.rows)

    def mean(self, eta):
        z = eta[0] / np.exp(eta[1])
        return eta[0] * stats.norm.cdf(z) + np.exp(eta[1]) * stats.norm.pdf(z)


@dataclass(frozen=True)
class TobitSettings:
    formula: str


class TobitStudy(DistributionStudy):
    kind, title, settings_class, mean_range = "censored", "Tobit Model Averaging", TobitSettings, (0, np.inf)

    def __init__(self, source, options, settings):
        self.adopt(prepare(parse(settings.formula), source, options, response_columns=2), options, settings)
        self.estimator = Tobit(self.prepared.rows)


@formula_entry
def tobit_average(
    formula, data, *, groups=None, weights=None, offset=None, keep=None, cv="seal", loss=None, rule="optimal"
):
    call = Call(locals())
    return fit_average(TobitStudy(call.source(data), call.options, TobitSettings(formula)))


# That is the whole family. The rest checks it against SciPy's distribution and optimiser.

TEXT = "y + censored ~ x + z"


def censored(rows=60, seed=0, tails=30):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_t(tails, (rows, 2)), columns=["x", "z"]).assign(id=np.arange(rows) // 3)
    y = np.maximum(0.5 + data["x"] + 0.2 * data["z"] + rng.standard_t(tails, rows), 0)
    return data.assign(y=y, censored=1 * (y == 0), w=rng.uniform(0.5, 2, rows))


def log_likelihoods(params, data):
    y, law = (
        data["y"].to_numpy(),
        (params[0] + data["x"].to_numpy() * params[1] + data["z"].to_numpy() * params[2], np.exp(params[3])),
    )
    return np.where(y == 0, stats.norm.logcdf(0, *law), stats.norm.logpdf(y, *law))


def by_scipy(data, weights=None):
    w = np.ones(len(data)) if weights is None else data[weights].to_numpy()
    found = optimize.minimize(lambda at: -w @ log_likelihoods(at, data), [0.5, 1, 0, 0], jac="3-point", tol=1e-7)
    return found.x


@pytest.mark.parametrize(("groups", "weights"), [(None, None), ("id", "w")])
def test_fits_leave_out_and_errors(groups, weights):
    data = censored(36).assign(row=range(36))
    expected = refit_without_each(data, groups or "row", lambda a, b: log_likelihoods(by_scipy(a, weights), b))
    covariance = jackknife(data, groups or "row", lambda train: by_scipy(train, weights))
    for cv, tolerance in (("exact", 1e-5), ("seal", 1e-3)):
        result = tobit_average(TEXT, data, groups=groups, weights=weights, cv=cv)
        close(result.candidate_params.loc["x + z"], by_scipy(data, weights), 1e-6)
        close(np.log(result.cv_predictions["x + z"]), expected, tolerance)
        np.testing.assert_allclose(result.encompassing.bse**2, np.diag(covariance), rtol=10 * tolerance)
        w = 1 if weights is None else data[weights]
        close(result.criterion, -2 * (w * np.log(result.cv_predictions @ result.weights)).sum(), 1e-8)
        assert on_simplex(result.weights) and result.criterion <= result.candidates["cv"].min() + 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_the_guard_holds_on_heavy_tails_and_every_tier_is_used(seed):
    data = censored([40, 150, 600][seed % 3], seed, tails=[2, 4][seed % 2])
    guarded, exact = (tobit_average(TEXT, data, groups=[None, "id"][seed // 6], cv=cv) for cv in ("seal", "exact"))
    is_held = exact.cv_predictions > 0  # a likelihood that underflows shows in the criterion
    close(np.log((guarded.cv_predictions / exact.cv_predictions).where(is_held, 1)), 0, 1e-3)
    close(guarded.candidates["cv"], exact.candidates["cv"], 0.1)
    assert len(data) < 600 or guarded.diagnostics.tiers.min() > 0


@pytest.mark.parametrize("distance", [-1e-3, 1e-3])
def test_the_guard_holds_where_a_constant_reaches_or_leaves_its_bound(distance, monkeypatch):
    data = censored(300)
    bound = by_scipy(data)[3] + distance
    monkeypatch.setattr(CensoredNormal, "lower_bounds", (bound,))
    guarded, exact = (tobit_average(TEXT, data, keep=["x", "z"], cv=cv) for cv in ("seal", "exact"))
    close(guarded.params["log_sigma"], bound - min(distance, 0), 1e-6)
    close(np.log(guarded.cv_predictions), np.log(exact.cv_predictions), 1e-3)
    assert guarded.diagnostics.refitted_share < 0.5


def test_the_units_of_the_response_move_only_the_criterion():
    data = censored()
    plain = tobit_average(TEXT, data)
    for scale in (1e-120, 1e120):
        scaled = tobit_average(TEXT, data.assign(y=data["y"] * scale))
        close(scaled.weights, plain.weights, 1e-6)
        close(scaled.criterion, plain.criterion + 2 * np.log(scale) * (data["y"] > 0).sum(), 1e-6)
        close(scaled.pvalues.iloc[:3], plain.pvalues.iloc[:3], 1e-6)


def test_a_likelihood_too_small_for_a_float_is_not_clipped():
    data = censored(200)
    data.loc[0, ["y", "censored"]] = 300.0, 0
    result = tobit_average(TEXT, data, keep=["x", "z"])
    without = log_likelihoods(by_scipy(data.drop(0)), data.iloc[:1]).item()
    assert without < -1e4 and result.cv_predictions.iloc[0, 0] == 0
    np.testing.assert_allclose(result.criterion, -2 * (without + np.log(result.cv_predictions.iloc[1:, 0]).sum()), 1e-5)
    close(result.candidates["cv"], result.criterion, 1e-6)


def test_margins_means_and_the_summary():
    data = censored(200)
    result = tobit_average(TEXT, data, keep=["x", "z"])
    b, sigma = result.params.iloc[:3].to_numpy(), np.exp(result.params["log_sigma"])
    latent = b[0] + data[["x", "z"]] @ b[1:]
    close(result.get_margeff().margeff, b[1:] * stats.norm.cdf(latent / sigma).mean(), 1e-6)
    mean = stats.norm(latent[0], sigma).expect(lambda y: y, lb=0)
    frame = result.get_prediction(data[["x", "z"]].head(1)).summary_frame()
    close(frame["mean"], mean, 1e-7)
    assert 0 < frame["mean_ci_lower"].item() < mean < frame["mean_ci_upper"].item()
    close(result.candidates["aic"], 8 - 2 * log_likelihoods(result.params.to_numpy(), data).sum(), 1e-7)
    assert "Tobit Model Averaging" in said(result) and "log score" in said(result)


def test_intervals_hold_their_level():
    bounds = np.array([tobit_average(TEXT, censored(80, seed, 1e6)).conf_int().loc["z"] for seed in range(150)])
    assert 0.9 < np.mean((bounds[:, 0] < 0.2) & (bounds[:, 1] > 0.2)) < 0.995


def test_the_bootstrap_folds_and_evaluate():
    data = censored(90)
    result = tobit_average(TEXT, data, keep=["x", "z"])
    assert (np.abs(np.log(result.bootstrap(100).bse / result.bse)) < 0.3).all()
    halves = tobit_average(TEXT, data, cv=[(np.arange(60), np.arange(60, 90))]).cv_predictions["x + z"]
    close(np.log(halves[60:]), log_likelihoods(by_scipy(data[:60]), data[60:]), 1e-5)
    evaluation = macv.evaluate(result, splits=2, methods=["full"])
    for split, units in enumerate(evaluation.test_units):
        expected = -2 * log_likelihoods(by_scipy(data.drop(units)), data.loc[units]).mean()
        close(evaluation.test_losses.loc[split], expected, 1e-5)
    assert on_simplex(tobit_average(TEXT, data, rule="regularized").weights)


def test_a_level_that_is_always_censored_separates():
    data = censored().assign(closed=lambda frame: frame["censored"] * (frame["id"] % 2))
    with pytest.raises(macv.exceptions.FitError, match="separates"):
        tobit_average("y + censored ~ x + closed", data, keep="closed")


def test_another_loss_and_an_unknown_keyword_are_refused():
    with pytest.raises(macv.exceptions.InputError, match="likelihood of what was observed"):
        tobit_average(TEXT, censored(), loss="squared")
    with pytest.raises(TypeError, match="wieghts"):
        tobit_average(TEXT, censored(), wieghts="w")


def test_an_offset_enters_the_fits_and_the_means():
    data = censored()
    plain, shifted = (tobit_average(TEXT, data, keep=["x", "z"], offset=offset) for offset in (None, "x"))
    close(shifted.params, plain.params - [0, 1, 0, 0])
    close(
        [shifted.predict(data), shifted.cv_predictions.iloc[:, 0]],
        [plain.fittedvalues, plain.cv_predictions.iloc[:, 0]],
    )


def test_a_gross_outlier_is_refitted_precisely():
    data = censored(30, 15)
    data.loc[0, ["y", "censored"]] = 25.0, 0
    guarded, exact = (tobit_average(TEXT, data, keep=["x", "z"], cv=cv).cv_predictions for cv in ("seal", "exact"))
    close(np.log(guarded), np.log(exact), 1e-3)


def test_prediction_intervals_cover_new_rows():
    new = censored(2000, 1)
    bounds = tobit_average(TEXT, censored(400)).prediction_interval(new, alpha=0.1)
    assert bounds["lower"].min() == 0 and 0.84 < new["y"].between(bounds["lower"], bounds["upper"]).mean() < 0.96


def test_a_family_may_give_its_third_derivatives(monkeypatch):
    expected, to_second_order = tobit_average(TEXT, censored()).cv_predictions, CensoredNormal.derivatives

    def derivatives(self, eta, order):
        found = to_second_order(self, eta, order)
        for key in [(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)] * (order > 2):
            above, below = ([values + h * (k == key[0]) for k, values in enumerate(eta)] for h in (1e-5, -1e-5))
            found[key] = (to_second_order(self, above, 2)[key[1:]] - to_second_order(self, below, 2)[key[1:]]) / 2e-5
        return found

    monkeypatch.setattr(CensoredNormal, "derivatives", derivatives)
    close(tobit_average(TEXT, censored()).cv_predictions, expected, 1e-6)


def test_a_file_keeps_the_average(tmp_path):
    result = tobit_average(TEXT, censored())
    result.save(tmp_path / "tobit.macv")
    [record] = restore(tmp_path / "tobit.macv", {TobitStudy.kind: TobitStudy}, {}, False).records
    assert said(macv.ModelAverage(record)) == said(result)
    with pytest.raises(macv.exceptions.StorageError, match="a kind of model that this version lacks, 'censored'"):
        macv.load(tmp_path / "tobit.macv")


def test_a_start_where_the_likelihood_overflows_is_tried_again(monkeypatch):
    expected = tobit_average(TEXT, censored()).candidate_params
    monkeypatch.setattr(CensoredNormal, "guess", lambda self: (0.0, -800.0))
    close(tobit_average(TEXT, censored()).candidate_params, expected, 1e-7)


def test_the_picture_of_the_coefficients_leaves_out_the_scale():
    [axes] = tobit_average(TEXT, censored()).plot_coefficients().axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["x", "z"]
