import numpy as np
import statsmodels.formula.api as smf

import macv_sm as macv
from tests.helpers import close, panel


def test_marginal_effects_of_factors_dummies_and_curves():
    data = panel("binomial", 60).assign(flag=lambda frame: (frame["z"] > 0) * 1)
    text = "y ~ flag + x"
    ours = macv.glm_average(text, data, family="binomial", candidates=[text]).get_margeff(dummy=True)
    theirs = smf.logit(text, data).fit(disp=0, cov_type="HC0").get_margeff(dummy=True)
    close([ours.margeff, ours.margeff_se], [theirs.margeff, theirs.margeff_se], 1e-6)

    result = macv.glm_average("y ~ g * x + I(x ** 2) + bs(size, df=3)", data, family="binomial").reweight("equal")
    effects = result.get_margeff().margeff
    close(effects["g[T.c]"], (result.predict(data.assign(g="c")) - result.predict(data.assign(g="a"))).mean())
    close(effects["x"], (result.predict(data.assign(x=data["x"] + 1e-6)) - result.fittedvalues).mean() / 1e-6, 1e-6)
    assert np.isfinite(effects["size"]) and "get_margeff()" in str(result.summary())
