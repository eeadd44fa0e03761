"""'logit', 'probit' and 'cloglog' as the names of families."""

import pytest
import statsmodels.api as sm

import macv_sm as macv
from macv_sm.exceptions import InputError
from macv_sm.sklearn import ModelAverageRegressor
from tests.helpers import close, panel

LINKS = {"logit": sm.families.links.Logit, "probit": sm.families.links.Probit, "cloglog": sm.families.links.CLogLog}
DATA = panel("binomial", 40).assign(d=lambda data: data["id"] % 2)
ENTRIES = {
    "glm": lambda family: macv.glm_average("y ~ x + z", DATA, family=family),
    "absorbed": lambda family: macv.glm_average("y ~ x + z", DATA, family=family, absorb="g"),
    "gee": lambda family: macv.gee_average("y ~ x", "id", DATA, family=family),
    "correlation": lambda family: macv.correlation_average("y ~ x", "id", DATA, time="t", family=family),
    "effect": lambda family: macv.effect_average("y ~ x", DATA, "d", estimand="ate", family=family),
    "sklearn": lambda family: ModelAverageRegressor(family=family).fit(DATA[["x", "z"]], DATA["y"]).result_,
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("name", LINKS)
def test_a_link_names_the_binomial_with_it(name, entry, tmp_path):
    result, expected = ENTRIES[entry](name), ENTRIES[entry](sm.families.Binomial(LINKS[name]()))
    result.save(tmp_path / "fit.macv")
    for found in (result, macv.load(tmp_path / "fit.macv")):
        close([found.params, found.bse], [expected.params, expected.bse])


def test_a_mixed_model_has_only_the_logit():
    close(*(macv.mixed_average("y ~ x + (1 | id)", DATA, family=name).params for name in ("logit", "binomial")))
    for name in ("probit", "cloglog"):
        with pytest.raises(InputError, match="'binomial' with the logit"):
            macv.mixed_average("y ~ x + (1 | id)", DATA, family=name)
