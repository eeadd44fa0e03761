"""The specification curve and the picture of an event study."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm.exceptions import InputError
from tests.examples import NAMES, example
from tests.helpers import close, panel

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", NAMES)
def test_the_weighted_curve_is_the_average(name):
    result = example(name)
    chosen = result.params.abs().iloc[1:].idxmax()
    table = result.specifications(chosen)
    close(table["coef"] @ table["weight"], result.params[chosen])
    close(result.plot_specifications(chosen).axes[0].lines[0].get_ydata(), np.sort(table["coef"]))


@pytest.mark.parametrize("name", ["x", "Intercept"])
def test_each_row_is_that_candidates_own_fit(name):
    data = panel()
    table = macv.ols_average("y ~ x + z + g", data, groups="id").specifications(name, alpha=0.1)
    assert len(table) == (4 if name == "x" else 8)
    for terms, row in table.set_index("terms").iterrows():
        fit = smf.ols(f"y ~ {terms}", data).fit(cov_type="cluster", cov_kwds={"groups": data["id"]}, use_t=True)
        close(row[:4], [fit.params[name], fit.bse[name], *fit.conf_int(0.1).loc[name]])


def test_the_grid_shows_the_choices_that_vary():
    result = macv.gee_average("y ~ x + z", "id", panel(), time="t", keep="x")
    table = result.specifications("x").sort_values("coef", kind="stable")
    grid = result.plot_specifications("x", ax=pyplot.subplots()[1]).axes[1]
    rows = dict(zip((label.get_text() for label in grid.get_yticklabels()), grid.collections[0].get_array()))
    assert rows.keys() == {"z", "cov_struct: ar1", "cov_struct: exchangeable"}
    close([rows["z"], rows["cov_struct: ar1"]], [table["terms"] == "x + z", table["cov_struct"] == "ar1"])


def drawn(figure):
    """The points of an event study, in the order of the axis."""
    points = np.vstack([line.get_xydata() for line in figure.axes[0].lines[1:]])
    return points[np.argsort(points[:, 0])].T


def _events():
    return panel(subjects=40).assign(rel=lambda rows: 2 * rows["t"] - 4, treated=lambda rows: rows["id"] % 2)


@pytest.mark.parametrize(("coding", "reference"), [("Treatment(-2)", 1), ("Sum", 0), ("Poly", 0)])
def test_an_event_study_is_in_the_levels_units_and_order(coding, reference):
    data, term = _events(), f"C(rel, {coding})"
    result = macv.ols_average(f"y ~ {term}", data, keep=term)
    means = data.groupby("rel")["y"].mean()
    close(drawn(figure := result.plot_event("rel")), [means.index, means - means.iloc[reference]])
    if reference:
        close([segment[:, 1] for segment in figure.axes[0].collections[0].get_segments()], result.conf_int()[1:])


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")
@pytest.mark.parametrize("treated", ["treated", "C(treated)"])
def test_an_interaction_is_a_difference_in_differences(treated):
    data = _events()
    gaps = data.groupby(["rel", "treated"])["y"].mean().unstack().diff(axis=1)[1]
    plain = macv.ols_average(f"y ~ C(rel) * {treated}", data, keep=f"C(rel):{treated}")
    close(drawn(plain.plot_event(f"C(rel):{treated}"))[1], gaps - gaps.iloc[0])
    with pytest.raises(InputError, match="in several terms"):
        plain.plot_event("rel")
    with pytest.raises(InputError, match="no factor 'x'"):
        plain.plot_event("x")


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")
@pytest.mark.parametrize(("term", "reference"), [("C(rel):treated", 0), ("C(rel, Treatment(-2)):treated", 1)])
def test_beside_absorbed_effects_the_baseline_is_the_reference(term, reference):
    data = _events()
    gaps = data.groupby(["rel", "treated"])["y"].mean().unstack().diff(axis=1)[1]
    result = macv.ols_average(f"y ~ {term}", data, absorb=["id", "t"], groups="id", keep=term)
    close(drawn(result.plot_event("rel"))[1], gaps - gaps.iloc[reference])


def test_labels_follow_their_numbers_and_a_far_code_is_drawn_near():
    data = _events()
    for names in (["Week 2", "Week 8", "Week 16", "Week 24"], ["<=-2", "-1", "0", "1+"], [-1000, -1, 0, 1]):
        result = macv.ols_average("y ~ C(visit)", data.assign(visit=np.array(names)[data["t"]]), keep="C(visit)")
        for ax in (result.plot_event("visit").axes[0], result.get_means("visit").plot().axes[0]):
            assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, names))
            assert (np.diff(ax.get_xticks()) > 0).all() and np.ptp(ax.get_xticks()) < 30


def test_an_event_study_without_weight_shows_the_full_model():
    formula = "y ~ C(rel, Treatment(-2)) * treated"
    result = macv.ols_average(formula, _events()).reweight({"1": 1.0})
    full = result.plot_event("C(rel):treated").axes[0].lines[-1]
    assert full.get_label() == "full model"
    close(full.get_ydata(), result.to_frame()["full"].iloc[-3:])
