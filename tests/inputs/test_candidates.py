import itertools

import pytest

import macv_sm as macv
from macv_sm.exceptions import InputError, LimitError
from tests.helpers import RESPIRATORY, panel, trial


def sides(formula, **keywords):
    return list(macv.candidate_set(formula, **keywords).index)


def test_interactions_come_with_their_margins():
    assert sides("y ~ a * b") == ["1", "a", "b", "a + b", "a + b + a:b"]
    assert sides("y ~ a + a:b") == ["1", "a", "a + a:b"]
    assert len(sides("y ~ a * b * c")) == 19  # Dedekind's 20 down-sets, less the empty one
    assert sides("y ~ a * b + c", keep="b:a") == ["a + b + a:b", "a + b + a:b + c"]


def test_nested_listed_and_limited():
    assert sides("y ~ a + b + c", candidates="nested", keep="b") == ["b", "a + b", "a + b + c"]
    assert sides("y ~ a:b + a + b", candidates="nested") == ["1", "a:b + a + b"]
    assert sides("y ~ a + b + c", max_terms=1, keep=["a"]) == ["a", "a + b", "a + c"]
    assert sides("y ~ a + b", candidates=["b", "1", "y ~ a + d", "a - 1"]) == ["b", "1", "a + d", "0 + a"]
    assert sides("y ~ a + b - 1") == ["0 + a", "0 + b", "0 + a + b"]
    assert sides("y ~ I(a + b) + Q('c + d')")[-1] == "I(a + b) + Q('c + d')"
    with pytest.raises(InputError, match="another response"):
        sides("y ~ a", candidates=["z ~ a"])


def test_listing_matches_the_fit():
    listed = macv.candidate_set(RESPIRATORY, cov_struct=["exchangeable", "ar1"])
    assert listed[["formula", "cov_struct"]].equals(trial("respiratory").candidates[["formula", "cov_struct"]])


def test_long_formulas_and_limits():
    names = [f"x{k}" for k in range(1500)]
    assert sides("y ~ 0 + " + " + ".join(names) + " - x1", max_terms=1) == [
        f"0 + {name}" for name in names if name != "x1"
    ]
    assert len(sides("y ~ " + " + ".join(names[:40]), max_terms=2)) == 1 + 40 + len(
        list(itertools.combinations(range(40), 2))
    )
    with pytest.raises(LimitError, match="at least"):
        sides("y ~ (" + " + ".join(names[:9]) + ") ** 2")


def test_a_table_of_candidates_or_its_labels_get_the_remedy():
    table = macv.candidate_set("y ~ x + z", cov_struct=["exchangeable", "ar1"])
    for given in (table, table.index, list(table.index)):
        with pytest.raises(macv.exceptions.MacvError, match=r"pass table\['formula'\].unique\(\)"):
            macv.gee_average("y ~ x + z", "id", panel(), candidates=given)
    result = macv.gee_average("y ~ x + z", "id", panel(), candidates=table["formula"].unique())
    assert list(result.weights.index) == list(table.index)
