"""``rule=`` and regularised weights, in every family and in all that follows from an average."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import macv_sm as macv
from benchmarks.timing import formula
from macv_sm._core.repeating import rerun
from macv_sm._core.rules import regularize
from macv_sm._results.model_average import record_of
from macv_sm.exceptions import InputError, InputTypeError, UnavailableError
from macv_sm.sklearn import ModelAverageRegressor
from tests.entries import FAMILIES
from tests.examples import every_kind, example
from tests.helpers import close, on_simplex, panel, trial

# Of the respiratory criterion, from exact refits.
NOISE = 8.3619


@pytest.mark.filterwarnings("ignore:.*in sets whose response does not vary")
@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_a_rule_from_the_start_is_that_of_reweight(family):
    data = panel("count", 15).assign(place=np.arange(60), w=np.arange(60) % 7)
    keywords = dict(family.keywords) | ({"candidates": "nested"} if family.has_terms else {})
    optimal = family.call("y ~ x + w", data, **keywords)
    for rule in ("regularized", "cv"):
        assert family.call("y ~ x + w", data, rule=rule, **keywords).weights.equals(optimal.reweight(rule).weights)
    with pytest.raises(InputError, match="Did you mean 'regularized'"):
        family.call("y ~ x + w", data, rule="regularised", **keywords)


def test_only_weights_that_were_optimised_report_a_gap():
    result = macv.ols_average("y ~ x + z", panel())
    optimal, steady, equal = (
        " ".join(str(result.reweight(rule).summary()).split()) for rule in ("optimal", "regularized", "equal")
    )
    assert "Optimality gap" in optimal and "Optimality gap" in steady and "Optimality gap" not in equal
    assert f"The optimal ones reach {result.criterion:.4f}." in equal


@every_kind
def test_every_kind(name, tmp_path):
    optimal = example(name).reweight("optimal")
    result = optimal.reweight("regularized", strength=2)
    is_in = result.candidates["status"] == "ok"
    assert on_simplex(result.weights) and (result.weights > 0).equals(is_in) and result.optimality_gap < 1e-8
    assert result.criterion >= optimal.criterion and result.reweight("optimal").regularization is None
    assert optimal.reweight("regularized", strength=0).weights.equals(optimal.weights)
    close(optimal.reweight("regularized", strength=1e12).weights, result.regularization.prior)
    close(result.fittedvalues, result.predict_candidates().fillna(0) @ result.weights)
    assert "(strength=2)" in str(result.summary())
    result.save(tmp_path / "saved.macv")
    again = macv.load(tmp_path / "saved.macv").get_robustcov_results("unconditional")
    assert again.weights.equals(result.weights) and again.regularization.prior.equals(result.regularization.prior)
    assert (again.regularization.strength, again.optimality_gap) == (2, result.optimality_gap)


def test_respiratory_weights_meet_the_conditions_and_are_steady():
    result, data = trial("respiratory", rule="regularized"), macv.datasets.load("respiratory")
    predictions, y, penalty = result.cv_predictions, data["status"], result.regularization
    mean = predictions @ result.weights
    gradient = (2 * (mean - y) / (mean * (1 - mean))) @ predictions
    close(result.weights, special.softmax(np.log(penalty.prior) - gradient / penalty.temperature), 1e-9)
    close(
        macv.optimal_weights(
            y, predictions, "binomial", rule="regularized", groups=data["subject"], prior=penalty.prior
        ).weights,
        result.weights,
    )
    table, optimal = result.candidates, result.reweight("optimal")
    best = table.groupby(table["formula"].str.removeprefix("status ~ "))["cv"].min()
    gains = (best["1"] - best[optimal.importance.index]).clip(lower=0)
    evidence = (result.reweight("equal").criterion - optimal.criterion) / NOISE
    close(penalty.temperature, NOISE * 10 * (60 / 111) ** 2 * 6 / (6 + 4 * evidence), 1e-3)
    lead = gains / (gains + NOISE)
    log_odds = 1.2 * optimal.importance.mean() + lead - lead.mean()
    holds = np.array([[term in text for term in gains.index] for text in table["formula"]])
    close(penalty.prior, special.softmax(holds @ log_odds), 1e-6)

    moves = []
    for tenth in range(10):
        part = macv.gee_average(
            "status ~ center + treat + sex + baseline + age",
            "subject",
            data[pd.factorize(data["subject"])[0] % 10 != tenth],
            time="month",
            family="binomial",
        )
        moves.append(
            [(part.reweight(r).weights - result.reweight(r).weights).abs().sum() for r in ("regularized", "optimal")]
        )
    ours, papers = np.mean(moves, axis=0)
    assert ours < papers / 4


def test_a_chain_of_models_gets_a_nearly_equal_prior():
    data = macv.simulate.gaussian_panel(200, np.ones(41), visits=1, seed=0)
    prior = macv.ols_average(formula(40), data, candidates="nested", rule="regularized").regularization.prior
    assert 1 < prior.max() / prior.min() < np.exp(3.6)


def test_a_bootstraps_copies_count_as_units():
    record = record_of(macv.ols_average("y ~ x + z + size", panel(), groups="id"))
    rows = record.study.estimator.rows
    matrix = rerun(record.study.estimator.take(np.arange(len(rows)), 1 + rows.unit % 3), record.recipe)
    copies, ids = matrix.estimator.rows.with_copies()
    written_out = macv.optimal_weights(
        rows.y[copies], matrix.scored.fits.leave_out.T[copies], rule="regularized", groups=ids
    )
    close(regularize(matrix)[1].temperature, written_out.regularization.temperature)


def test_strength_and_prior_are_repeated_in_other_samples():
    data, prior = panel(), {"x": 1, "x + z": 3}
    result = macv.ols_average("y ~ x + z", data, groups="id").reweight("regularized", strength=1e12, prior=prior)
    close(result.bootstrap(3).weights[["x", "x + z"]], [[0.25, 0.75]] * 3)
    given = result.reweight({"x": 0.25, "x + z": 0.75})
    close(result.prediction_interval(data, 0.2), given.prediction_interval(data, 0.2))
    searched = macv.ols_average("y ~ x + z", data, candidates="search").reweight("regularized", prior=prior)
    with pytest.raises(UnavailableError, match="another sample has other candidates"):
        searched.bootstrap(3)


def test_an_excluded_candidate_has_no_prior():
    result = macv.ols_average("y ~ x + I(2 * x)", panel()).reweight("regularized", prior=np.ones(4))
    close(result.regularization.prior, [1 / 3, 1 / 3, 1 / 3, 0])
    with pytest.raises(InputError, match="not excluded"):
        result.reweight("regularized", prior={"x + I(2 * x)": 1})


@pytest.mark.parametrize("cv", ["exact", macv.RollingOrigin(2)], ids=["all rows", "some rows"])
@pytest.mark.parametrize("shift", [0, 1e5])
def test_a_matrix_too_large_to_copy_gives_the_same_weights(cv, shift, monkeypatch):
    def weights():
        text = f"I(y + {shift}) ~ x + z + I(2 * x)"
        return macv.ols_average(text, panel(), groups="id", time="t", cv=cv, rule="regularized").weights

    held = weights()
    monkeypatch.setattr("macv_sm._weights.entropic._LARGEST_HELD", 0)
    monkeypatch.setattr("macv_sm._core.matrix._LARGEST_COPIED", 0)
    close(weights(), held)


def test_options_act_or_are_refused():
    data = panel()
    result = macv.ols_average("y ~ x + z", data)
    for method, keywords in (("equal", {"strength": 2}), ({"x": 1}, {"prior": {"x": 1}})):
        with pytest.raises(InputError, match="only for the rule 'regularized'"):
            result.reweight(method, **keywords)
    with pytest.raises(InputTypeError, match="reweight"):
        macv.ols_average("y ~ x", data, rule={"x": 1})
    with pytest.raises(InputTypeError, match=r"reweight\('regularized', strength"):
        macv.ols_average("y ~ x", data, rule="regularized", strength=2)
    with pytest.raises(UnavailableError, match="does not apply"):
        macv.ols_average("y ~ x", data, rule="qic")
    fitted = ModelAverageRegressor(rule="regularized").fit(data[["x", "z"]], data["y"])
    close(fitted.weights_, result.reweight("regularized").weights)


@pytest.mark.parametrize(
    "keywords", [{}, {"absorb": "subject"}, {"family": "gaussian", "offset": "mean"}, {"family": "poisson"}], ids=str
)
def test_hundreds_of_weights_predict_and_draw(keywords):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = macv.simulate.count_panel(25, [1.5, *[0.1] * 10], 0.3, seed=0)
    entry = macv.glm_average if "family" in keywords else macv.ols_average
    result = entry(formula(7 if keywords else 10), data, rule="regularized", **keywords)
    close(result.predict(data), result.predict_candidates(data) @ result.weights)
    assert len(str(result.summary()).splitlines()) < 80
    for alpha in (None, 0.05):
        line = result.plot_partial("x1", points=2, alpha=alpha).axes[0].lines[-2]
        close(line.get_ydata(), [result.predict(data.assign(x1=value)).mean() for value in line.get_xdata()])
    assert max(len(points.get_offsets()) for points in result.plot_coefficients().axes[0].collections) < 600
    assert "% of the weight" in result.plot_candidates().axes[0].get_ylabel()
    pyplot.close("all")
