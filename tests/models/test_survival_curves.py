"""Survival curves, their errors, adjusted means and the picture."""

import numpy as np
import pytest
from scipy import integrate
from statsmodels.duration.survfunc import SurvfuncRight

import macv_sm as macv
from macv_sm.exceptions import InputError, MacvError
from tests.helpers import close, jackknife, said
from tests.models import survival as brute
from tests.models.survival import cohort

FORMULA = "Surv(start, stop, event) ~ x + z + strata(site)"
MODELS = ["cox", "weibull", "lognormal", "loglogistic"]


def test_curves_are_averaged_and_a_cox_curve_ends_with_the_data():
    data = cohort(80, kind="strata")
    result = macv.survival_average(FORMULA, data, model=MODELS).reweight("equal")
    new, last = (
        data.iloc[:6].assign(site=[0, 1, 0, 1, None, 0], x=[0, 0, 1, 1, 0, np.nan]),
        data.groupby("site")["stop"].max(),
    )
    times = [0, 0.5, last.mean()]
    each = result.predict_candidates(new, times=times).to_numpy().reshape(6, 16, 3)
    found = result.predict(new, times=times)
    assert list(found.columns) == times and found.iloc[4:].isna().all(axis=None)
    close(found.iloc[:4, :2], each.mean(axis=1)[:4, :2])
    assert found.iloc[:2, 2].isna().tolist() == (last < last.mean()).tolist() and np.isfinite(each[:4, 4:]).all()
    close(result.predict(new[:4], 0.5, which="risk"), 1 - found.iloc[:4, [1]])
    with pytest.raises(InputError, match="7"):
        result.predict(new.assign(site=7), times=1)


@pytest.mark.parametrize("model", MODELS)
def test_the_restricted_mean_is_the_area_under_the_curve(model):
    data = cohort(400, kind="strata")
    result = macv.survival_average(FORMULA, data, model=model, keep="x")
    times = np.union1d(np.linspace(0, 1.5, 3001), data["stop"][data["stop"] < 1.5])
    curves = result.predict(data[:3], times=times).to_numpy()
    areas = curves[:, :-1] @ np.diff(times) if model == "cox" else integrate.trapezoid(curves, times)
    close(result.predict(times=1.5, which="restricted_mean").iloc[:3, 0], areas, 1e-6)


@pytest.mark.parametrize(("kind", "unit"), [("plain", None), ("ties", None), ("strata", "family"), ("late", None)])
def test_errors_are_near_the_jackknife_of_the_whole_curve(kind, unit):
    """The delta method and the baseline's first-order steps differ from refits by a term of order 1 / n."""
    data, times = cohort(90, kind=kind).assign(w=1.0), np.array([0.3, 0.9]) * (4 if kind == "ties" else 1)
    grid = np.union1d([0, times[1]], data["stop"][data["stop"] < times[1]])

    def quantities(rows):
        baseline = brute.cumulative_hazard(rows, slopes := brute.fit(rows))

        def mean_curve(z, at):
            hazards = np.array([baseline(0, at), baseline(1, at)])[data["site"]]
            return np.exp(-hazards * np.exp(slopes[0] * data[["x"]].to_numpy() + slopes[1] * z)).mean(axis=0)

        own = np.exp(-baseline(data["site"][0], times) * np.exp(data.loc[0, ["x", "z"]].to_numpy(float) @ slopes))
        return [*own, *mean_curve(1, times) - mean_curve(0, times), mean_curve(0, grid[:-1]) @ np.diff(grid)]

    plain = macv.survival_average(FORMULA, data, keep="x + z", cluster=unit)
    tables = [
        plain.get_prediction(data[:1], times).summary_frame(),
        plain.get_means("z", times).contrast("z"),
        plain.get_means({"z": 0}, times[1], which="restricted_mean").summary_frame(),
    ]
    values, errors = np.vstack([table.iloc[:, :2] for table in tables]).T
    close(values, quantities(data), 1e-6)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(jackknife(data, unit, quantities))), 0.06)


def test_a_subject_counts_once_in_the_means_and_several_models_have_intervals():
    data = cohort(80, kind="changing")
    result = macv.survival_average(FORMULA, data, groups="id", model=MODELS[:2]).reweight("equal")
    table = result.get_means({"x": [0.5]}, times=0.5).summary_frame()
    close(table["mean"], result.predict(data[data["start"] == 0].assign(x=0.5), times=0.5).mean())
    assert 0 < table["mean_ci_lower"].item() < table["mean"].item() < table["mean_ci_upper"].item() < 1
    difference = result.get_means("z", times=0.5, which="risk").contrast("z")
    close(difference, result.get_margeff(dummy=True, times=0.5, which="risk").summary_frame().loc[["z"]], 1e-6)


def test_ratios_say_which_they_are():
    cox, weibull = (macv.survival_average(FORMULA, cohort(), model=model) for model in MODELS[:2])
    assert "hazard ratio" in said(cox, eform=True) and "time ratio" in said(weibull, eform=True)
    assert list(weibull.to_frame(eform=True).index) == ["x", "z"] == list(cox.params.index)
    close(cox.to_frame(eform=True)["coef"], np.exp(cox.params))


def test_pooled_curves_and_the_bootstrap():
    data, rng = cohort(120), np.random.default_rng(0)
    tables = [data.assign(x=data["x"].mask(data.index % 4 == 0, rng.standard_normal(120))) for _ in range(3)]
    each = [macv.survival_average(FORMULA, table) for table in tables]
    pooled, found = macv.pool(each), [one.get_means("z", times=1).summary_frame() for one in each]
    values, errors = np.array([table[["mean", "mean_se"]] for table in found]).T
    variances = pooled.get_means("z", times=1).summary_frame()["mean_se"] ** 2
    close(variances, (errors**2).mean(axis=1) + 4 / 3 * values.var(axis=1, ddof=1))
    close(pooled.get_prediction(data[:2], times=1).predicted_mean, pooled.predict(data[:2], times=1))
    draws = each[0].bootstrap(40)
    np.testing.assert_allclose(np.ptp(draws.conf_int(), axis=1), np.ptp(each[0].conf_int(), axis=1), 0.35)
    with pytest.raises(MacvError, match="get_prediction"):
        draws.predict(data[:2])


@pytest.mark.parametrize("times", [-1, [1, 1], "5y", [np.nan], []])
def test_bad_times_are_refused(times):
    with pytest.raises(MacvError, match="`times`"):
        macv.survival_average(FORMULA, cohort()).predict(times=times)


@pytest.mark.parametrize("by", ["z", "site"])
def test_the_picture_has_the_curves_kaplan_and_meiers_and_the_numbers_at_risk(by):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = cohort(70, kind="strata")
    result = macv.survival_average(FORMULA, data)
    curves, numbers = result.plot_survival(by, until=2).axes
    for level, rows in data.groupby(by):
        observed, (times, survival) = curves.lines[2 * int(level)], curves.lines[2 * int(level) + 1].get_data()
        expected = SurvfuncRight(rows["stop"], rows["event"])
        close(observed.get_xydata()[1:-1].T, [expected.surv_times, expected.surv_prob])
        close(survival, result.predict(data.assign(z=level) if by == "z" else rows, times=times).mean())
    for label in numbers.texts:
        time, level = label.get_position()
        assert int(label.get_text()) == ((data[by] == level) & (data["stop"] >= time)).sum()
    assert len(numbers.texts) >= 8 and len(curves.collections) == 2
    pyplot.close("all")


def test_the_picture_follows_the_curve_beyond_the_data_and_starts_at_the_first_entry():
    data = cohort(200, kind="late").assign(arm=lambda frame: frame["x"] > 0)
    data = data[data["start"] > 0]
    for model, until in (("weibull", 3 * data["stop"].max()), ("cox", None)):
        result = macv.survival_average("Surv(start, stop, event) ~ arm", data, model=model)
        line = next(line for line in result.plot_survival("arm", until=until).axes[0].lines if line.get_lw() == 2)
        times = np.linspace(data["start"].min(), until or data["stop"].max(), 57)
        assert line.get_xdata()[0] == times[0]
        close(np.interp(times, *line.get_data()), result.predict(data[~data["arm"]].head(1), times).iloc[0], 0.03)


def test_a_short_stratum_is_named_where_it_ends_the_means():
    data = cohort(90).assign(centre=lambda frame: np.where(frame["stop"].rank() <= 4, "tiny", "large"))
    result = macv.survival_average("Surv(stop, event) ~ x + strata(centre)", data, keep="strata(centre)")
    with pytest.warns(macv.exceptions.DataWarning, match="the stratum tiny ends at"):
        result.get_margeff()
    with pytest.raises(macv.exceptions.InputError, match="defines the strata"):
        result.get_means("centre", times=0)
