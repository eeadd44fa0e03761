"""The shipped data as people save them: the same result, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest

import macv_sm as macv
from macv_sm.exceptions import DataWarning, InputError
from tests.helpers import close

ANALYSES = {
    "respiratory": lambda data: macv.gee_average(
        "status ~ treat + age", "subject", data, time="month", family="binomial"
    ),
    "epilepsy": lambda data: macv.gee_average(
        "seizures ~ treat + np.log(base)", "subject", data, time="period", family="poisson"
    ),
    "columbus": lambda data: macv.sar_average(
        "CRIME ~ INC + CP", data, macv.datasets.load("columbus_contiguity"), ids="id"
    ),
    "wages": lambda data: macv.quantreg_average("wage ~ educ + female", data),
    "airfare": lambda data: macv.ols_average("fare ~ concen + C(year)", data, groups="route"),
}
every_data_set = pytest.mark.parametrize("name", ANALYSES)


def through_csv(text, **reading):
    return pd.read_csv(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **reading)


def agrees(name, data):
    close(ANALYSES[name](data).fittedvalues, ANALYSES[name](macv.datasets.load(name)).fittedvalues, 1e-7)


@every_data_set
def test_semicolons_and_decimal_commas(name):
    text = macv.datasets.load(name).to_csv(index=False, sep=";", decimal=",")
    agrees(name, through_csv(text, sep=";", decimal=","))
    with pytest.raises(InputError, match="read the file with sep=';'"):
        ANALYSES[name](through_csv(text, usecols=[0]))
    if name in ("respiratory", "epilepsy"):  # whole numbers only
        agrees(name, through_csv(text, sep=";"))
    else:
        with pytest.raises(InputError, match=r"numbers as text.*decimal="):
            ANALYSES[name](through_csv(text, sep=";"))


@every_data_set
def test_byte_order_marks_titles_and_padded_headers(name):
    text = macv.datasets.load(name).to_csv(index=False)
    agrees(name, through_csv(text.encode("utf-8-sig")))
    commas = "," * text.partition("\n")[0].count(",")
    for data, words in [
        (through_csv(text.encode("utf-8-sig"), encoding="latin-1"), "byte-order mark"),
        (through_csv(f"My study{commas}\n{text}"), "skiprows="),
        (through_csv(text.replace(",", ", ")), "Did you mean ' "),
    ]:
        with pytest.raises(InputError, match=words):
            ANALYSES[name](data)


@every_data_set
def test_blank_rows(name):
    header, *lines = macv.datasets.load(name).to_csv(index=False).splitlines()
    blank = "," * header.count(",")
    data = through_csv("\r\n".join([header, *lines[:9], blank, "", *lines[9:], blank]))
    if name == "columbus":
        with pytest.raises(InputError, match="`ids` has missing values"):
            ANALYSES[name](data)
    else:
        agrees(name, data)


@every_data_set
def test_stata_excel_and_parquet(name, tmp_path):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    data = macv.datasets.load(name)
    labels = {column: {0: "no", 1: "yes"} for column in data if set(data[column]) == {0, 1}}
    if name == "respiratory":
        labels |= {"status": {0: "poor", 1: "good"}, "month": dict(enumerate(["Jan", "Feb", "Mar", "Apr"], 1))}
    data.to_stata(tmp_path / "data.dta", write_index=False, value_labels=labels)
    data.to_excel(tmp_path / "data.xlsx", index=False)
    data.to_parquet(tmp_path / "data.parquet")
    for read, suffix in ((pd.read_stata, "dta"), (pd.read_excel, "xlsx"), (pd.read_parquet, "parquet")):
        agrees(name, read(tmp_path / f"data.{suffix}"))


def test_padded_or_recased_labels():
    data = macv.datasets.load("respiratory")
    arms = data["treat"].map({0: "placebo", 1: "active"})
    agrees("respiratory", data.assign(treat=arms.str.upper().str.ljust(9)))
    with pytest.warns(DataWarning, match="case or spaces"):
        ANALYSES["respiratory"](data.assign(treat=arms.mask(data.index % 7 == 0, arms.str.title())))


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%d %H:%M:%S"]
)
def test_date_spellings(spelling):
    data = macv.datasets.load("respiratory")
    dates = pd.Timestamp("1989-10-28") + pd.to_timedelta(data["month"] * 29, "D")
    saved = through_csv(
        data.assign(month=dates.dt.strftime(spelling)).sample(frac=1, random_state=0).to_csv(), index_col=0
    )
    if spelling.startswith("%Y"):
        close(ANALYSES["respiratory"](saved).fittedvalues.sort_index(), ANALYSES["respiratory"](data).fittedvalues)
    else:
        with pytest.raises(InputError, match="no sure order"):
            ANALYSES["respiratory"](saved)


def test_data_sets_ship_with_credits():
    shapes = [macv.datasets.load(name).shape[0] for name in macv.datasets.NAMES]
    np.testing.assert_array_equal(
        shapes, [444, 236, 49, 230, 526, 4596, 1566, 3010, 137, 686, 601, 915, 44, 840, 180, 56]
    )
    assert all(f"`{name}`" in macv.datasets.credits() for name in macv.datasets.NAMES)
    with pytest.raises(InputError, match="Did you mean 'wages'"):
        macv.datasets.load("wage")
