"""Results side by side in statsmodels' ``summary_col``, maketables and stargazer."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import macv_sm as macv
from macv_sm._support import decimals
from tests.helpers import close, panel, ring, unwarned
from tests.models.categories import graded

INFO = {
    "Model": ["OLS", "Multinomial", "Ordinal", "OLS", ""],
    "Base level": ["", "0", "", "", ""],
    "Fixed effects: firm_id": ["Yes", "No", "No", "No", ""],
    "Clusters": ["40 (firm_id), 4 (t)", "", "40 (firm_id)", "", ""],
    "P-values": [*["full model"] * 4, ""],
    "Candidates": ["2", "4", "2", "2", ""],
    "Imputations": ["", "", "", "3", ""],
}


@pytest.fixture(scope="module")
def columns():
    data = graded().rename(columns={"id": "firm_id"})
    tables = [data.assign(x=data["x"].mask(data.index % 5 == 0, value)) for value in (-0.5, 0, 0.5)]
    return [
        macv.ols_average("y ~ x", data, absorb="firm_id", cluster=["firm_id", "t"]),
        macv.multinomial_average("y ~ x + z", data),
        macv.ordinal_average("y ~ x", data, groups="firm_id"),
        macv.pool(macv.ols_average("y ~ x", table) for table in tables),
        smf.ols("y ~ x", data).fit(),
    ]


def check_numbers(text, columns, digits):
    for result in columns:
        for value in (*result.params, *result.bse):
            # stargazer shows three decimals, which we extend where our own numbers would lose figures.
            is_extended = digits == 3 and hasattr(result, "to_frame")
            assert (decimals(value, 3) if is_extended else f"{value:.{digits}f}") in text


def test_the_lines(columns):
    assert macv.table_info(columns) == INFO and macv.table_info(columns[-1:]) == {}
    with pytest.raises(macv.exceptions.InputTypeError, match="list of a table's columns"):
        macv.table_info(columns[0])


def test_dummies_count_as_effects_and_what_differs_gets_a_line():
    data = graded()
    kinds = [
        ("x", {"absorb": "t"}),
        ("x + C(t)", {"keep": "C(t)"}),
        ("x + C(t, Sum)", {"rule": "equal"}),
        ("x + t", {}),
    ]
    lines = macv.table_info(macv.ols_average(f"y ~ {side}", data, **keywords) for side, keywords in kinds)
    assert lines["Fixed effects: t"] == ["Yes", "Yes", "In some", "No"] and lines["Weights"][1:3] == [
        "optimal",
        "equal",
    ]
    assert macv.table_info(macv.quantile_process("z ~ x", data, [0.2, 0.8]))["Quantile"] == ["0.2", "0.8"]


def test_spatial_columns_are_told_apart():
    kinds = [({"ring": ring(120)}, {}), ({"wide": ring(120)}, {"standardize": False, "model": ["slx", "error"]})]
    lines = macv.table_info(macv.sar_average("y ~ x", panel(), w, **keywords) for w, keywords in kinds)
    assert lines["Model"] == ["Spatial lag", "Spatial slx, error"] and "Predictor" not in lines
    assert lines["Spatial weights"] == ["ring (row-standardised)", "wide (as given)"]


def test_summary_col(columns):
    table = summary_col(columns, info_dict=macv.table_info(columns))
    check_numbers(str(table), columns, 4)
    assert {label: list(table.tables[0].loc[label]) for label in INFO} == INFO


def test_maketables(columns):
    with unwarned():
        table = pytest.importorskip("maketables").ETable(
            columns, coef_fmt="b:.4f \n (se:.4f)", custom_model_stats=macv.table_info(columns)
        )
    check_numbers(table.df.to_string(), columns, 4)
    assert {label: list(table.df.droplevel(0).loc[label]) for label in INFO} == INFO


@pytest.fixture
def stargazer():
    table_class = pytest.importorskip("stargazer.stargazer").Stargazer
    from macv_sm.stargazer import add_info

    return lambda columns: add_info(table_class(columns))


def test_stargazer(columns, stargazer):
    latex, html = (table := stargazer(columns)).render_latex(escape=True), table.render_html()
    check_numbers(latex, columns, 3)
    check_numbers(html, columns, 3)
    assert r"Fixed effects: firm\_id & Yes & No & No & No &" in latex and "<td>40 (firm_id), 4 (t)</td>" in html
    assert "Observations & 160 & 160 & 160 & 160 & 160" in latex
    table.show_confidence_intervals(True)
    assert "({} , {})".format(*(decimals(end, 3) for end in columns[3].conf_int().loc["x"])) in table.render_latex()


def test_effects_and_impacts_are_columns_too(columns, stargazer):
    spatial = macv.sar_average("y ~ x", panel(), ring(120))
    sources = [columns[1].get_margeff(at="mean"), columns[3].get_margeff(by="t"), spatial.get_impacts()]
    shown = [source.as_column() for source in sources]
    for column, source in zip(shown, sources):
        close(column.to_frame(0.1), source.summary_frame(0.1))
        close(column.conf_int(0.1), source.conf_int(0.1))
    assert [column.params.index[0] for column in shown] == ["x | 0", "x | t = 0", "x | direct"]
    lines = macv.table_info([*shown, spatial])
    assert lines["Estimates"] == ["dy/dx, at the means", "dy/dx, averaged", "impacts", "coefficients"]
    assert lines["Imputations"] == ["", "3", "", ""] and [column.nobs for column in shown] == [160, 160, 120]
    check_numbers(str(summary_col(shown, info_dict=macv.table_info(shown))), shown, 4)
    check_numbers(stargazer(shown).render_latex(), shown, 3)
    with unwarned():
        table = pytest.importorskip("maketables").ETable(shown, coef_fmt="b:.4f \n (se:.4f)")
    check_numbers(table.df.to_string(), shown, 4)


@pytest.mark.latex
def test_the_tables_compile_with_the_packages_that_the_manual_names(columns, stargazer, tmp_path):
    assert shutil.which("pdflatex"), "Install LaTeX (Debian: texlive-latex-extra)."
    shown = [*columns, macv.sar_average("y ~ x", panel(), ring(120), model="durbin")]
    lines = macv.table_info(shown)
    with unwarned():
        made = pytest.importorskip("maketables").ETable(shown, custom_model_stats=lines, show_fe=False).make("tex")
    body = "\n".join([summary_col(shown, info_dict=lines).as_latex(), stargazer(shown).render_latex(escape=True), made])
    packages = r"\usepackage{booktabs,makecell,tabularx,threeparttable,underscore}"
    (tmp_path / "all.tex").write_text(rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "W_x" in made, done.stdout


def test_a_coefficient_without_a_test_gets_no_stars(stargazer):
    result = macv.ols_average("y ~ x + I(2 * x)", graded()).reweight("equal")
    (line,) = re.findall(r"^ x & .*", stargazer([result]).render_latex(), re.MULTILINE)
    assert np.isnan(result.pvalues["x"]) and "*" not in line


def test_the_package_runs_without_extras_and_names_them():
    code = """
import importlib, sys
sys.modules.update(stargazer=None, sklearn=None)
import macv_sm as macv
res = macv.ols_average("lwage ~ educ", macv.datasets.load("wages"))
res.summary(), macv.table_info([res])
for name in ("stargazer", "sklearn"):
    try:
        importlib.import_module(f"macv_sm.{name}")
    except ImportError as error:
        print(error)
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "with the 'stargazer' extra" in said and "with the 'sklearn' extra" in said


def test_ratios_are_a_column():
    res = macv.survival_average("Surv(time, status) ~ karno + age", macv.datasets.load("veteran"))
    column = res.as_column(eform=True)
    close(column.params, np.exp(res.params))
    close(column.pvalues, res.pvalues)
    lines = macv.table_info([column])
    assert (lines["Estimates"], lines["No. events"]) == (["hazard ratios"], ["128"])
    assert f"{column.params['karno']:.4f}***" in str(summary_col([column], stars=True))
    with pytest.raises(macv.exceptions.InputError, match="no ratio"):
        macv.ols_average("time ~ age", macv.datasets.load("veteran")).as_column(eform=True)
