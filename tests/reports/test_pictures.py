"""A picture keeps levels in order and on one scale, says what it leaves out, and names what it draws."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm.exceptions import InputError
from tests.helpers import close

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "z"])
    table["time"] = rng.choice([-2, -1, 0, 1], 200, p=[0.1, 0.2, 0.1, 0.6])
    table["dose"] = rng.choice(["low", "mid", "high"], 200, p=[0.6, 0.3, 0.1])
    table["week"] = rng.choice(["Week 2", "Week 6", "Week 10"], 200)
    table["y"] = table["x"] + table["time"] + rng.normal(size=200)
    return table.assign(grade=pd.qcut(table["y"], 3, labels=False) + 1, hits=rng.binomial(9, 0.4, 200), misses=5)


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(pyplot.Text)).split())


def ticks(labels):
    return [label.get_text() for label in labels]


def key_of(figure):
    return [text.get_text().strip() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.parametrize(
    ("term", "variable", "levels"),
    [
        ("C(time, Treatment(-1))", "time", [-2, -1, 0, 1]),
        ("C(dose, Treatment('mid'), levels=['low', 'mid', 'high'])", "dose", ["low", "mid", "high"]),
        ("week", "week", ["Week 2", "Week 6", "Week 10"]),
    ],
)
def test_levels_keep_their_order_on_an_axis_and_in_a_key(term, variable, levels, data):
    result, labels = macv.ols_average(f"y ~ x + {term}", data, keep=term), list(map(str, levels))
    partial = result.plot_partial(variable)
    for figure in (partial, result.plot_event(variable), result.get_means(variable).plot()):
        assert ticks(figure.axes[0].get_xticklabels()) == labels
    (line,) = (line for line in partial.axes[0].lines if line.get_label() == "average")
    close(line.get_ydata(), [result.predict(data.assign(**{variable: level})).mean() for level in levels])
    assert key_of(result.plot_partial("x", by=variable, points=2)) == labels


@pytest.mark.parametrize(
    ("entry", "formula"),
    [
        (macv.ols_average, "y ~ x * dose"),
        (macv.ols_average, "y ~ x * C(dose, Sum)"),
        (macv.multinomial_average, "grade ~ x * dose"),
        (macv.ordinal_average, "grade ~ x * dose"),
    ],
)
def test_a_factors_coefficients_share_one_scale_and_cut_points_are_left_out(entry, formula, data):
    result = entry(formula, data, candidates=[formula.partition("~")[2]])
    axes = result.plot_coefficients().axes[0]
    names = ticks(axes.get_yticklabels())
    assert names == [name for name in result.params.index if "x" in name or "dose" in name]
    units = [data["x"].std(ddof=0) if "x" in name else 1 for name in names]
    close([bar.lines[0].get_xdata()[0] for bar in axes.containers], result.params[names].to_numpy() * units)


def test_every_picture_of_the_top_so_many_says_what_it_leaves_out():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(200, 44))).add_prefix("x")
    formula = "y ~ " + " + ".join(wide)
    wide["y"] = wide.sum(axis=1) + rng.normal(size=200)
    result = macv.ols_average(formula, wide, candidates="nested").reweight("equal")
    assert "the 25 of 44 coefficients" in words(result.plot_coefficients())
    assert "the 30 largest of 44" in words(result.plot_importance())
    assert "25 more candidates share 0.556" in words(result.plot_weights())
    assert "the 12 heaviest of 45 candidates" in words(result.plot_partial("x0", points=2, alpha=None))
    assert "2 heaviest of 45, with 4.44% of" in (said := words(result.plot_candidates(top=2))) and "of 44" in said
    sides = [" + ".join(wide.columns[:14])]
    process = macv.quantile_process(f"y ~ {sides[0]}", wide, [0.4, 0.6], candidates=sides, cv=2)
    assert "The first 12 of 14 coefficients" in words(process.plot())


@pytest.mark.parametrize(("alpha", "level"), [(0.001, "99.9%"), (0.025, "97.5%"), (1e-7, "99.99999%")])
def test_every_picture_gives_the_level_of_its_intervals(alpha, level, data):
    result = macv.ols_average("y ~ x + dose", data)
    figures = [
        result.plot_coefficients(alpha=alpha),
        result.plot_partial("x", points=2, alpha=alpha),
        result.plot_event("dose", alpha=alpha),
        result.plot_specifications("x", alpha=alpha),
        result.get_means("dose").plot(alpha=alpha),
        macv.quantile_process("y ~ x", data, [0.4, 0.6], cv=2).plot(alpha=alpha),
    ]
    assert all(f"{level} interval" in words(figure) for figure in figures)


def test_labels_stay_as_they_were_typed(data):
    typed = ["$5 to $10", "_other", "strongly_disagreeing"]
    shown = [label.replace("$", r"\$") for label in typed]  # which matplotlib draws as plain dollar signs
    table = data.assign(dose=data["dose"].map(dict(zip(["low", "mid", "high"], typed))))
    result = macv.ols_average("y ~ x + dose", table)
    assert ticks(result.plot_partial("dose").axes[0].get_xticklabels()) == shown
    assert key_of(result.plot_partial("x", by="dose", points=2)) == shown
    boxes = macv.evaluate(result, splits=2, methods=dict.fromkeys(typed, "equal")).plot()
    assert ticks(boxes.axes[0].get_xticklabels())[1:] == shown
    geopandas = pytest.importorskip("geopandas")
    assert key_of(result.plot_map("dose", geometry=geopandas.GeoSeries.from_xy(data["x"], data["z"]))) == shown


@pytest.mark.parametrize(
    ("fit", "name"),
    [
        (lambda d: macv.glm_average("hits + misses ~ dose", d, family="binomial"), "hits / (hits + misses)"),
        (
            lambda d: macv.average([smf.glm("hits + misses ~ dose", d, family=sm.families.Binomial())], cv=2),
            "hits / (hits + misses)",
        ),
        (lambda d: macv.glm_average("I(y > 0) ~ dose", d, family="binomial"), "I(y > 0)"),
        (lambda d: macv.quantreg_average("y ~ dose", d, q=0.25, cv=2), "0.25 quantile of y"),
        (lambda d: macv.variance_average("y ~ x", "dose", d), "variance of y"),
    ],
)
def test_the_axis_and_the_table_of_effects_name_what_is_predicted(fit, name, data):
    result = fit(data)
    assert name in words(result.plot_partial("dose")) and name in words(result.get_means("dose").plot())
    assert name in " ".join(str(result.get_margeff().summary()).split())


def test_the_names_of_influential_rows_do_not_cover_each_other(data):
    outlying = data.assign(y=data["y"].mask(data.index >= 195, 100.0))
    figure = macv.ols_average("y ~ z", outlying).plot_influence()
    figure.canvas.draw()
    boxes = [pyplot.Text.get_window_extent(name).padded(-1) for name in figure.axes[0].texts]
    assert len(boxes) == 5 and not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_the_alternatives_of_a_choice_have_no_partial_curve():
    result = macv.conditional_logit_average("choice ~ mode + wait", macv.datasets.load("travel"), groups="individual")
    with pytest.raises(InputError, match="names the alternatives"):
        result.plot_partial("mode")


def test_a_key_promises_no_interval_where_none_is_drawn(data):
    result = macv.ols_average("y ~ x + z + twin", data.assign(twin=2 * data["z"]))
    assert key_of(result.plot_partial("z", points=2))[-1] == "no interval: see summary()"
    assert key_of(result.plot_partial("x", points=2))[-1] == "95% interval"
