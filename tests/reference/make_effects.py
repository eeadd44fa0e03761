"""Write effects.csv: ``python -m tests.reference.make_effects``."""

from pathlib import Path

import pandas as pd
from doubleml import DoubleMLData, DoubleMLIRM
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor
from linearmodels import IV2SLS

import macv_sm as macv
from tests.effects.samples import SCHOOLING, SMOKING, nuisances_by_refits, smokers

rows, data = [], smokers()
given = dict(zip(("ml_m", "ml_g0", "ml_g1"), nuisances_by_refits(data)[:, :, None]))
for estimand, score in (("ate", "ATE"), ("att", "ATTE")):
    sample = DoubleMLData(data, "wt82_71", "qsmk", SMOKING.split(" + "))
    fit = DoubleMLIRM(sample, DMLDummyRegressor(), DMLDummyClassifier(), score=score)
    fit.fit(external_predictions={"qsmk": given})
    rows.append([estimand, fit.coef[0], fit.se[0]])

data = macv.datasets.load("schooling")
options = {"robust": {}, "weighted": {}, "clustered": {"cov_type": "clustered", "clusters": data["region"]}}
for case, keywords in options.items():
    fit = IV2SLS.from_formula(SCHOOLING, data, weights=data["age"] * 1.0 if case == "weighted" else None).fit(
        **keywords
    )
    rows.append([case, fit.params["educ"], fit.std_errors["educ"]])
fit = IV2SLS.from_formula(SCHOOLING.replace("1 +", "1 + C(region) +"), data).fit()
rows.append(["absorbed", fit.params["educ"], fit.std_errors["educ"]])
first = IV2SLS.from_formula(SCHOOLING, data).fit(cov_type="unadjusted", debiased=True).first_stage.diagnostics
rows.append(["first stage", *first.loc["educ", ["partial.rsquared", "f.stat"]]])
pd.DataFrame(rows, columns=["case", "first", "second"]).to_csv(Path(__file__).with_name("effects.csv"), index=False)
