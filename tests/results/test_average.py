import pytest

from macv_sm.exceptions import InputError, UnavailableError
from tests.examples import every_kind, example, rows_for
from tests.helpers import close, on_simplex, trial


@every_kind
def test_members_agree_with_each_other(name):
    result = example(name)
    weights = result.weights[result.weights > 0]
    assert on_simplex(result.weights) and result.candidates["weight"].equals(result.weights)
    close(result.fittedvalues, result.predict_candidates()[weights.index] @ weights)
    close(result.params, weights @ result.candidate_params.loc[weights.index])
    close(result.predict(rows_for(name)), result.fittedvalues)
    best, equal = result.reweight("optimal"), result.reweight("equal")
    close(equal.optimality_gap, equal.criterion - best.criterion, 1e-6)
    close(result.reweight("cv").criterion, result.candidates["cv"].min())


def test_returned_tables_are_copies():
    result = trial("epilepsy")
    for name in (
        "weights",
        "params",
        "bse",
        "candidates",
        "cv_predictions",
        "importance",
        "fittedvalues",
        "candidate_params",
    ):
        table = getattr(result, name)
        before = table.copy(deep=True)
        table.iloc[0] = table.iloc[1]
        table.index.name = "changed"
        assert getattr(result, name).equals(before) and getattr(result, name).index.name != "changed"


def test_importance_and_given_weights():
    result = trial("epilepsy").reweight({"treat | ar1": 0.25, "treat + period | exchangeable": 0.75})
    assert result.importance.to_dict() == {"treat": 1, "np.log(base)": 0, "np.log(age)": 0, "period": 0.75}
    close(result.reweight(result.weights.to_numpy()).params, result.params)
    for given, words in [
        ({"treat | ar1": 0.5}, "sum to 0.5"),
        ({"treat|ar1": 1}, "Did you mean 'treat | ar1'"),
        ([1, 0], "each of the 32"),
        ("qci", "Unknown method"),
    ]:
        with pytest.raises(InputError, match=words):
            result.reweight(given)
    with pytest.raises(UnavailableError, match="does not apply"):
        result.reweight("aic")
