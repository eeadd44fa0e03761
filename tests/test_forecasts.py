"""``Evaluation.compare`` and ``Evaluation.forecasts``: benchmarks, dated forecasts and the test of equal accuracy."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm import RollingOrigin
from macv_sm._evaluation.diebold_mariano import equal_accuracy
from macv_sm.exceptions import CandidateWarning, DataWarning, FitError, InputError, InputTypeError, UnavailableError
from replication import forecasts as study
from tests.examples import example
from tests.helpers import close, panel, reference, said
from tests.panels import firms

TEST = ["statistic", "df", "pvalue"]


def series(size=70):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(size, 3)), columns=["x", "z", "y"], index=np.arange(size)[::-1] + 500)
    data = data.assign(t=pd.period_range("2000-01", periods=size, freq="M"), y=data["x"] + data["y"])
    return data.assign(mine=0.5 * data["x"]).sample(frac=1, random_state=np.random.RandomState(0))


@functools.cache
def fitted():
    return macv.ols_average("y ~ x + z + lag(y)", series(), time="t", cv=RollingOrigin(20))


@functools.cache
def contest():
    return macv.evaluate(fitted(), test_size=24, methods=["equal", "full"])


@pytest.mark.parametrize(("case", "expected"), list(reference("forecasts").groupby(["series", "horizon", "tested"])))
def test_the_losses_and_the_test_are_those_of_r(case, expected):
    horizon, tested = int(case[1]), int(case[2])
    data = reference("forecasts_data").query(f"series == {case[0]!r}").assign(t=lambda frame: np.arange(len(frame)))
    data["walk"], term = data["y"].shift(horizon), f"lag(y, {horizon})"
    result = macv.ols_average(f"y ~ {term}", data, time="t", cv=RollingOrigin(10, horizon))
    found = macv.evaluate(result, test_size=tested, methods="full")
    for benchmark, (_, row) in zip(["1", "walk"], expected.iterrows(), strict=True):
        columns = ["loss", "ratio", *TEST]
        np.testing.assert_allclose(found.compare(benchmark).loc["full", columns], row[columns].astype(float), 1e-8)
    errors = found.forecasts.assign(walk=data["walk"]).eval("(observed - full) ** 2 - (observed - walk) ** 2")
    close(study.harvey(errors.to_numpy(), horizon), row["pvalue_hln"])


@pytest.mark.parametrize("horizon", [1, 12])
@pytest.mark.parametrize("null", ["Normal errors", "Errors from t(3)", "Opposite biases", "Differences AR(0.5)"])
def test_size_and_power_with_120_forecasts(null, horizon):
    rng = np.random.default_rng(horizon)
    differences = study.NULLS[null](rng, (2000, 320), horizon)
    shifted = differences[:200] + 3 * differences.mean(axis=1).std()
    size, power = (np.mean([equal_accuracy(d, horizon).pvalue < 0.05 for d in part]) for part in (differences, shifted))
    assert 0.02 < size < 0.08 and power > 0.55


def test_the_forecasts_are_dated_and_each_has_its_own_origin():
    data, table = series(), contest().forecasts
    assert list(table) == ["time", "observed", "averaging", "equal", "full"]
    assert table["time"].tolist() == sorted(data["t"])[-24:]
    close(table["observed"], data["y"][table.index])
    row = data.loc[[table.index[5]]]
    earlier = macv.ols_average("y ~ x + z + lag(y)", data[data["t"] < row["t"].item()], time="t", cv=RollingOrigin(20))
    close(table["averaging"].iloc[5], earlier.predict(row))
    close(contest().compare()["loss"], (table.iloc[:, 2:].sub(table["observed"], axis=0) ** 2).mean())
    table["equal"] = 0.0
    assert contest().forecasts["equal"].all()


def test_own_forecasts_in_every_form():
    data, expected = series(), contest().compare("mine")
    tested = contest().forecasts.index
    close(expected.loc["mine", "loss"], ((data["y"] - data["mine"])[tested] ** 2).mean())
    untested_gaps = data["mine"].where(data.index.isin(tested))
    for given in (data["mine"].sort_index(), data["mine"].to_numpy(), data["mine"][tested[::-1]], untested_gaps):
        np.testing.assert_allclose(contest().compare(given), expected)
    assert list(expected.index) == ["averaging", "equal", "full", "mine"]


def test_bad_benchmarks():
    mine, last = series()["mine"], contest().forecasts.index[-1]
    for given, words in [
        (mine.drop(last), f"no forecast in 1 tested row \\({last}\\)"),
        (mine.where(mine.index != last), "no forecast in 1 tested row"),
        (mine.set_axis(series()["t"]), "does not match the data's"),
        (mine.set_axis(series()["t"]).tail(30), "does not match the data's"),
        (mine.to_numpy()[1:], "each of the data's 70 rows"),
        (mine.replace(mine[last], np.inf), "infinite"),
        ("t", "must be numeric"),
        ("mien", "Did you mean 'mine'"),
        ("x", "ambiguous.*kind='candidate' or kind='column'"),
    ]:
        with pytest.raises(InputError, match=words):
            contest().compare(given)
    with pytest.raises(InputTypeError, match="a name, or a forecast"):
        contest().compare(0.0)
    with pytest.raises(InputError, match="is not a method"):
        contest().compare("mine", kind="method")
    close(contest().compare("x", kind="column")["loss"], contest().compare(series()["x"])["loss"])


def test_equal_forecasts_have_no_test():
    for benchmark in ("full", "x + z + lag(y)", contest().forecasts["full"].astype("float32")):
        table = contest().compare(benchmark)
        close(table.loc["full", "ratio"], 1, 1e-6)
        assert table.loc["full", TEST].isna().all() and table.loc["equal", TEST].notna().all()


def test_after_pickling_and_loading(tmp_path):
    expected = contest().compare("lag(y)")
    fitted().save(tmp_path / "fit.macv")
    loaded = macv.evaluate(macv.load(tmp_path / "fit.macv"), test_size=24, methods=["equal", "full"])
    for other in (loaded, pickle.loads(pickle.dumps(contest()))):
        pd.testing.assert_frame_equal(other.compare("lag(y)"), expected)
        pd.testing.assert_frame_equal(other.forecasts, contest().forecasts)
        with pytest.raises(InputError, match=r"data\['mine'\]"):
            other.compare("mine")


def test_runs_of_several_times_lengthen_the_horizon():
    found = macv.evaluate(fitted(), test_size=40, splits=6, methods="full")
    errors = found.forecasts.eval("(observed - full) ** 2 - (observed - averaging) ** 2").to_numpy()
    close(found.compare().loc["full", ["difference", *TEST]], [errors.mean(), *equal_accuracy(errors, 7)])
    assert found.compare().loc["full", "df"] == 2
    with pytest.warns(DataWarning, match="need at least 80 tested times"):
        assert macv.evaluate(fitted(), test_size=40, splits=1).compare()["pvalue"].isna().all()


def test_a_weighted_panel_has_one_difference_for_each_time():
    data = firms("poisson", count=6, years=30).sample(frac=1, random_state=np.random.RandomState(0))
    keywords = {"groups": "firm", "time": "year", "weights": "w", "cv": RollingOrigin(14)}
    found = macv.evaluate(macv.glm_average("y ~ x", data, family="poisson", **keywords), test_size=14, methods=[])
    table, loss, mine = found.forecasts, macv.losses.PoissonDeviance(), np.exp(0.5 + data["x"] / 2)
    assert (table[["time", "group", "weight"]].to_numpy() == data.loc[table.index, ["year", "firm", "w"]]).all(
        axis=None
    )
    ours, theirs = (
        table["weight"] * loss.value(table["observed"], one) for one in (table["averaging"], mine[table.index])
    )
    expected = equal_accuracy((ours - theirs).groupby(table["time"]).sum().to_numpy(), 1)
    close(
        found.compare(mine).loc["averaging", ["loss", "ratio", *TEST]],
        [ours.mean(), ours.sum() / theirs.sum(), *expected],
    )
    with pytest.raises(InputError, match="outside the range of the Poisson deviance"):
        found.compare(data["x"])


def test_a_method_without_a_fit_is_compared_on_the_other_splits():
    """The model with all terms has no residual degrees of freedom, and so no QAICc, until there are seven rows."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(0.3 * rng.normal(size=(16, 5)), columns=list("abcde")).assign(
        y=rng.poisson(30, 16), t=range(16)
    )
    result = macv.glm_average(
        "y ~ a + b + c + d + e", data, family="poisson", time="t", cv=RollingOrigin(4), max_terms=1
    )
    with pytest.warns(CandidateWarning, match="'qaicc' has no fit in 2 of 11 splits"):
        found = macv.evaluate(result, test_size=11, methods="qaicc")
    table, losses = found.compare(), found.test_losses
    assert table["splits"].tolist() == [11, 9] and found.forecasts["qaicc"].isna().sum() == 2
    close(table.loc["qaicc", "ratio"], losses["qaicc"].sum() / losses["averaging"][2:].sum())
    close(table.loc["qaicc", TEST], equal_accuracy((losses["qaicc"] - losses["averaging"]).to_numpy()[2:], 1))
    with pytest.warns(CandidateWarning, match="rest on the others"):
        close(found.compare("qaicc").loc["averaging", "loss"], losses["averaging"][2:].mean())


def test_a_candidate_that_never_has_a_fit():
    data = panel("count")
    result = macv.average({"good": smf.poisson("y ~ x", data), "bad": smf.ols("y ~ x + I(2 * x)", data)})
    with pytest.raises(FitError, match="no fit in any split"):
        macv.evaluate(result, splits=2).compare("bad")


def test_categories_have_a_row_for_each_level():
    data = series(50).assign(y=lambda frame: pd.qcut(frame["y"], 3, labels=["low", "mid", "high"]))
    found = macv.evaluate(macv.ordinal_average("y ~ x", data, time="t", cv=RollingOrigin(38)), test_size=6, methods=[])
    table = found.forecasts
    assert table.query("observed == 1")["category"].tolist() == data.sort_values("t")["y"].tail(6).tolist()
    close(table.groupby("time")["averaging"].sum(), 1)
    uniform = pd.DataFrame(1 / 3, data.index, ["mid", "high", "low"])
    close(
        found.compare(uniform)["loss"], [-2 * np.log(table.query("observed == 1")["averaging"]).mean(), 2 * np.log(3)]
    )
    for given, words in [("mine", "one column for each of 'low'"), (2 * uniform, "do not sum to 1")]:
        with pytest.raises(InputError, match=words):
            found.compare(given)


def test_a_density_has_a_difference_and_a_test_but_no_ratio():
    data = series(50).sort_values("t").assign(y=lambda frame: frame["y"].clip(lower=0))
    splits = [(np.arange(k), np.arange(k, k + 5)) for k in (30, 35, 40, 45)]
    found = macv.evaluate(macv.tobit_average("y ~ x", data, cv=splits), test_size=6, methods="full")
    table, alone = found.compare("1"), macv.tobit_average("y ~ x", data.head(49), keep="x")
    assert table["ratio"].isna().all() and table.loc["full", ["difference", *TEST]].notna().all()
    close(found.forecasts["full"].iloc[-1], alone.predict(data.tail(1)), 1e-6)
    with pytest.raises(UnavailableError, match="a whole distribution"):
        found.compare("mine")


@pytest.mark.parametrize("seed", [0, None])
def test_random_splits_have_losses_and_ratios_but_no_test(seed):
    data = panel().assign(mine=4.0)
    found = macv.evaluate(macv.ols_average("y ~ x + z", data, groups="id"), splits=3, seed=seed)
    table, parts = found.compare("z", kind="candidate"), [data["id"].isin(units) for units in found.test_units]
    errors = pd.concat([data["y"][test] - smf.ols("y ~ z", data[~test]).fit().predict(data[test]) for test in parts])
    assert list(table) == ["loss", "difference", "ratio", "splits"] and found.forecasts is None
    close(table["loss"], [*found.test_losses.mean(), (errors**2).sum() / 27])
    close(table["ratio"], table["loss"] / table["loss"]["z"])
    close(found.compare("mine")["loss"]["mine"], sum(((data["y"][test] - 4) ** 2).sum() for test in parts) / 27)


def test_own_forecasts_do_not_compete_with_effects_fitted_to_the_test_rows():
    found = macv.evaluate(macv.ols_average("y ~ x", panel(), groups="id", absorb="id"), splits=1)
    with pytest.raises(UnavailableError, match="would not be fair"):
        found.compare("size")


@pytest.mark.parametrize("name", ["gee", "glm", "spatial", "variance", "correlation", "models"])
def test_a_candidate_scores_as_it_does_among_the_others(name):
    found = macv.evaluate(result := example(name), splits=1, methods=[])
    losses = [found.compare(label, kind="candidate")["loss"].iloc[-1] for label in result.weights.index]
    close(min(losses), found.best_single, 1e-6)


def test_the_summary_and_repr_lead_with_the_plain_loss():
    loss, regret = contest().test_losses["averaging"].mean(), contest().table.loc["averaging", "mean"]
    text, shown = said(contest()), " ".join(repr(contest()).split())
    assert text.index("Test loss") < text.index(f"{loss:.4f}") < text.index("Regret") < text.index(f"{regret:.4f}")
    assert "loss ratio regret" in shown and f"averaging {loss:.4g} 1 {regret:.4g}" in shown


def test_the_weighted_mean_loss_does_not_depend_on_the_weights_units():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"t": range(50), "x": rng.normal(size=50), "y": rng.normal(size=50), "w": rng.uniform(100, 900, 50)}
    )
    found = macv.evaluate(
        macv.ols_average("y ~ x + lag(y)", data, time="t", weights="w", cv=macv.RollingOrigin(20)), methods=["equal"]
    )
    rows = found.forecasts
    expected = np.average((rows["observed"] - rows["averaging"]) ** 2, weights=rows["weight"])
    assert found.compare()["weighted_mean"]["averaging"] == pytest.approx(expected)
    with pytest.raises(InputError, match=r"Did you mean 'x \+ lag\(y\)'"):
        found.compare("lag(y, 1) + x")
