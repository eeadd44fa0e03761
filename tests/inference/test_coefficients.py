import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from tests.helpers import close, panel


def test_unconditional_variance_from_statsmodels_fits(wages):
    result = macv.ols_average("lwage ~ educ + exper + female", wages, cov_type="unconditional").reweight("equal")
    fits = [smf.ols(formula, wages).fit(cov_type="HC1") for formula in result.candidates["formula"]]
    names = result.params.index
    params = np.array([fit.params.reindex(names, fill_value=0) for fit in fits])
    within = np.mean([fit.cov_params().reindex(index=names, columns=names, fill_value=0) for fit in fits], axis=0)
    close(result.cov_params(), within + np.cov(params.T, ddof=0), 1e-12)


@pytest.mark.parametrize("kind", ["gee", "glm", "ols", "logit"])
def test_one_candidate_is_statsmodels(kind):
    data, text, binomial = panel("binomial", 50), "y ~ x + z + size", sm.families.Binomial()
    one = {"candidates": [text], "cov_type": "unconditional"}
    ours, theirs = {
        "gee": lambda: (
            macv.gee_average(text, "id", data, family="binomial", cov_struct="exchangeable", **one),
            smf.gee(text, "id", data, family=binomial, cov_struct=sm.cov_struct.Exchangeable()).fit(ctol=1e-10),
        ),
        "glm": lambda: (
            macv.glm_average(text, data, family="binomial", **one),
            smf.glm(text, data, family=binomial).fit(cov_type="HC0", tol=1e-12),
        ),
        "ols": lambda: (
            macv.ols_average(text, data, groups="id", **one),
            smf.ols(text, data).fit(cov_type="cluster", cov_kwds={"groups": data["id"]}),
        ),
        "logit": lambda: (
            macv.average([smf.logit(text, data)], cov_type="unconditional"),
            smf.logit(text, data).fit(disp=0, cov_type="HC0"),
        ),
    }[kind]()
    for name in ("params", "bse", "tvalues", "pvalues"):
        close(getattr(ours, name), getattr(theirs, name), 1e-6)
    close(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-6)
    effects = ours.get_margeff()
    if kind == "ols":
        expected = theirs.params[1:], theirs.bse[1:]
    else:
        expected = theirs.get_margeff().margeff, theirs.get_margeff().margeff_se
    close([effects.margeff, effects.margeff_se], expected, 1e-6)
