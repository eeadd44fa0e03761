"""Names stay text in every export, and numbers keep enough figures."""

import copy
import csv
import functools
import html
import io
import pickle
import re

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.table import SimpleTable

import macv_sm as macv
from macv_sm._reports.report import Report, TableCells, frame_table, precise
from tests.helpers import panel


def labelled(label, **keywords):
    return macv.average({label: smf.ols("y ~ x", panel())}).summary(**keywords)


def read(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@functools.cache
def spline_average():
    return macv.ols_average("y ~ bs(x, df=4) + C(g, Treatment('b'))", panel()).reweight("equal")


@pytest.mark.parametrize(
    "make",
    [
        lambda: spline_average(),
        lambda: spline_average().get_margeff(),
        lambda: spline_average().bootstrap(3),
        lambda: macv.evaluate(spline_average(), splits=3),
        lambda: macv.quantile_process("y ~ bs(x, df=4)", panel(), [0.25, 0.75]),
    ],
    ids=["average", "effects", "bootstrap", "evaluation", "process"],
)
def test_csv_reads_back_as_the_title_tables_and_notes(make):
    summary = make().summary()
    expected = [[str(summary).splitlines()[0].strip()], []]
    for table in summary.tables:
        assert read(table.as_csv()) == table.data
        expected += [*table.data, []]
    assert read(summary.as_csv()) == [*expected, *([note] for note in summary.extra_txt.splitlines())]


@pytest.mark.parametrize("label", ["a, b", 'the "low" dose', "two\nlines", "two\rlines", "é;ü", "-1.5e-07"])
def test_csv_keeps_a_label_in_one_cell(label):
    summary = labelled(label)
    for text in (summary.as_csv(), summary.tables[1].as_csv()):
        assert [label, "1.0000"] in [row[:2] for row in read(text)]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "-1+2", "@SUM(A1)", "\tA1", "\r=1", "  =1", "\n=1", "\uff1d1"])
def test_csv_has_no_cell_that_a_spreadsheet_evaluates(text):
    summary = labelled(text, title=text)
    summary.add_extra_txt([text])
    cells = [cell for row in read(summary.as_csv()) for cell in row]
    assert text not in cells and cells.count(f"'{text}") == 3
    assert read(summary.tables[1].as_csv())[1][0] == f"'{text}"


def test_csv_keeps_negative_numbers():
    result = macv.ols_average("y ~ x", panel().assign(y=lambda data: -1e9 * data["y"]))
    row, tested = (row for row in read(result.summary().as_csv()) if row[:1] == ["Intercept"])
    assert float(row[1]) == pytest.approx(result.params["Intercept"], rel=1e-4) and float(tested[4]) < 0


def test_single_tables_escape_every_cell_and_keep_the_raw_text():
    name = r"<b>\emph{a_b}</b> & 5% $$"
    table = Report("", [TableCells([name, f"{name}\n"], [[name, name]], "lr")], []).tables[0]
    for own in (table, copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        assert isinstance(own, SimpleTable) and own.as_text().count(name) == 4
        for text in (own.as_html(), own._repr_html_()):
            assert "<b>" not in text and html.unescape(re.sub("</?span>", "", text)).count(name) == 4
        for text in (own.as_latex_tabular(), own._repr_latex_()):
            assert r"\emph" not in text
            assert text.count(r"\textbackslash{}emph\{a\_b\}\textless{}/b\textgreater{} \& 5\% \$\$") == 4
        assert own.data == [[name, f"{name}\n"], [name, name]]


@pytest.mark.parametrize("character", ["\n", "\r", "\t", "\x00", "\x1b", "\x0c", "\x85", "\u2028", "\u202e", "\ud800"])
def test_control_characters_are_spelt_out(character):
    name, plain = f"low{character}dose", f"low{ascii(character)[1:-1]}dose"
    odd, spelt = (Report(text, [TableCells([text, text], [[text, text]], "lr")], []) for text in (name, plain))
    assert odd.as_text() == spelt.as_text() and odd.as_latex() == spelt.as_latex()
    assert odd.tables[0].as_text() == spelt.tables[0].as_text()
    assert odd.tables[0].as_latex_tabular() == spelt.tables[0].as_latex_tabular()
    odd.add_extra_txt([name])
    assert name not in odd.as_text() + odd.as_latex()


def test_latex_joins_no_characters_into_others():
    assert r"a-{}-{}-b?\textasciigrave{}" in labelled("a---b?`").as_latex()


@pytest.mark.parametrize("unit", [1e-20, 1e-4, 1, 1e4, 1e20])
def test_the_criterion_has_five_figures(unit):
    result = macv.ols_average("y ~ x + z", panel().assign(y=lambda data: unit * data["y"]))
    assert float(result.summary().tables[-1].data[1][1]) == pytest.approx(result.criterion, rel=5e-5, abs=0)


def test_close_small_values_are_told_apart():
    assert [precise(value) for value in (0.00123412, 502.54291, 1.26781e10, 0, float("nan"))] == [
        *("0.001234120", "502.5429", "1.267810e+10", "0", "")
    ]
    rows = frame_table(pd.DataFrame({"loss": [0.001231, 0.001234], "share": [0.5, 0.0068]})).rows
    assert rows == [["0", "0.001231000", "0.5000"], ["1", "0.001234000", "0.00680"]]
