"""The test of a wheel once it is installed, on any system and without extras: ``python -I tests/installed_wheel.py``.

Each build of the kernel must agree with NumPy, and a fit with statsmodels. Workers and saved files must work.
"""

import json
import os
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm._engine.estimating.compiled import describe_kernel

HERE = Path(__file__).resolve().parent
load = macv.datasets.load
TRIAL = "status ~ center + treat + baseline + age"
WITH_THE_KERNEL = [
    lambda: macv.gee_average(TRIAL, "subject", load("respiratory"), time="month", family="binomial"),
    lambda: macv.glm_average("art ~ fem + kid5 + ment", load("articles"), family="nb2"),
    lambda: macv.multinomial_average("rating ~ age + affairs", load("affairs")),
    lambda: macv.glm_average("seizures ~ period", load("epilepsy"), family="poisson", absorb="subject"),
]
OTHER_FAMILIES = [
    lambda: macv.survival_average("Surv(time, status) ~ karno + age", load("veteran"), model=["cox", "weibull"]),
    lambda: macv.tobit_average("affairs ~ age + rating", load("affairs")),
    lambda: macv.zero_inflated_average("art ~ fem + ment", load("articles"), zero="ment"),
    lambda: macv.beta_average("accuracy ~ iq", load("reading")),
    lambda: macv.conditional_logit_average("choice ~ wait + gcost", load("travel"), groups="individual"),
    lambda: macv.mixed_average(
        "incidence + I(size - incidence) ~ period + (1 | herd)", load("cattle"), family="binomial"
    ),
    lambda: macv.quantreg_average("lwage ~ educ + exper", load("wages")),
]


def check_kernel():
    found = {}
    for build in ("numpy", "portable", "auto"):
        os.environ["MACV_KERNEL"] = build
        assert describe_kernel().startswith("compiled") == (build != "numpy"), describe_kernel()
        found[build] = np.concatenate([fit().candidates["cv"] for fit in WITH_THE_KERNEL])
        np.testing.assert_allclose(found[build], found["numpy"], rtol=1e-6, equal_nan=False)
    full = macv.glm_average(TRIAL, load("respiratory"), family="binomial").encompassing
    np.testing.assert_allclose(full.params, smf.logit(TRIAL, load("respiratory")).fit(disp=0).params, rtol=1e-6)


def check_workers():
    res = WITH_THE_KERNEL[0]()
    np.testing.assert_allclose(res.bootstrap(6, n_jobs=2).bse, res.bootstrap(6, n_jobs=1).bse, rtol=1e-8)


def check_files():
    with TemporaryDirectory() as folder:
        for fit in [*WITH_THE_KERNEL, *OTHER_FAMILIES]:
            (res := fit()).save(path := Path(folder) / "größe.macv")
            assert macv.load(path).summary().as_latex() == res.summary().as_latex()
    for folder in sorted((HERE / "storage" / "files").glob("v*")):
        for name, expected in json.loads((folder / "expected.json").read_text("utf-8")).items():
            np.testing.assert_allclose(macv.load(folder / f"{name}.macv", trust=True).criterion, expected["criterion"])


if __name__ == "__main__":
    assert not Path(macv.__file__).is_relative_to(HERE.parent / "macv_sm"), "This is the checkout, and not a wheel."
    warnings.simplefilter("ignore", macv.exceptions.MacvWarning)
    check_kernel()
    check_workers()
    check_files()
    print(f"macv-sm {macv.__version__} works, with the kernel {describe_kernel()}.")
