import pytest

import macv_sm as macv
from tests.helpers import close, panel, unwarned

sklearn = pytest.importorskip("sklearn")
Classifier, Regressor = macv.sklearn.ModelAverageClassifier, macv.sklearn.ModelAverageRegressor


@pytest.mark.parametrize("estimator", [Regressor(), Classifier(), Regressor(q=0.5, max_terms=1)], ids=repr)
def test_check_estimator(estimator):
    from sklearn.utils.estimator_checks import check_estimator

    with unwarned():
        results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_groups_reach_the_average():
    from sklearn.model_selection import GroupKFold, cross_validate

    data = panel("binomial").rename(columns={"x": "dose (mg)"})
    features, labels = data[["dose (mg)", "z"]], data["y"].map({0: "no", 1: "yes"})
    fitted = Classifier(cov_struct="exchangeable").fit(features, labels, groups=data["id"])
    direct = macv.gee_average("y ~ Q('dose (mg)') + z", "id", data, family="binomial", cov_struct="exchangeable")
    close(fitted.predict_proba(features)[:, 1], direct.fittedvalues)
    assert set(fitted.predict(features)) <= {"no", "yes"}
    with sklearn.config_context(enable_metadata_routing=True):
        routed = Regressor().set_fit_request(groups=True)
        found = cross_validate(
            routed, features, data["y"], cv=GroupKFold(3), params={"groups": data["id"]}, return_estimator=True
        )
    assert all("No. subjects" in str(own.result_.summary()) for own in found["estimator"])


def test_effects_times_and_weights_reach_the_average():
    data, keywords = panel().assign(id=lambda frame: "s" + frame["id"].astype(str)), {"cv": macv.RollingOrigin(2)}
    features = data[["x", "id", "size"]]
    model = Regressor(absorb="id", **keywords).fit(
        features, data["y"], data["id"], time=data["t"], weights=data["size"]
    )
    direct = macv.ols_average("y ~ x + size", data, absorb="id", groups="id", time="t", weights="size", **keywords)
    close(
        sklearn.clone(model).fit(features, data["y"], data["id"], time=data["t"], weights=data["size"]).weights_,
        direct.weights,
    )
    close(model.predict(features[::-1]), direct.fittedvalues[::-1])
    with pytest.raises(macv.exceptions.InputError, match="takes no `q`"):
        Regressor(absorb="id", q=0.5).fit(features, data["y"])
