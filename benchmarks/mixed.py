"""Mixed averages: against lme4, with more clusters and more rows in each, and the guard on hostile samples."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import macv_sm as macv
from benchmarks.guard import Found, compared, guard_table
from benchmarks.peers import in_r
from benchmarks.timing import duration, in_turn


class Model(NamedTuple):
    """``call`` is R's, in which {} stands for the formula."""

    family: str
    random: str
    call: str

    def fit(self, data: pd.DataFrame, fixed: str, **keywords: Any) -> Any:
        return macv.mixed_average(f"y ~ {fixed} + {self.random}", data, family=self.family, n_jobs=1, **keywords)

    def table(self, rng: np.random.Generator, x: pd.DataFrame, eta: Any, spreads: Any) -> pd.DataFrame:
        """The ``spreads`` are those of the intercepts of g, and of a's slopes or of the intercepts of three classes."""
        x = x.assign(k=rng.integers(0, 3, len(x)))
        effects, g = rng.standard_normal((4, x["g"].max() + 1)), x["g"].to_numpy()
        second = effects[1, g] * x["a"] if "a |" in self.random else effects[1 + x["k"], g] * ("/" in self.random)
        eta = np.asarray(eta + spreads[0] * effects[0, g] + spreads[1] * second)
        if self.family in ("gaussian", "binomial"):
            return x.assign(
                y=eta + rng.standard_normal(len(x)) if self.family == "gaussian" else rng.binomial(1, expit(eta))
            )
        return x.assign(y=rng.poisson(np.exp(eta) * (rng.gamma(2, 0.5, len(x)) if self.family == "nb2" else 1)))


_LMER = "lmer({}, d, REML = FALSE)"
MODELS = {
    "Gaussian, intercept": Model("gaussian", "(1 | g)", _LMER),
    "Gaussian, slope": Model("gaussian", "(1 + a | g)", _LMER),
    "Gaussian, nested": Model("gaussian", "(1 | g/k)", _LMER),
    "Binomial": Model("binomial", "(1 | g)", "glmer({}, d, binomial)"),
    "Poisson": Model("poisson", "(1 | g)", "glmer({}, d, poisson)"),
    "nb2": Model("nb2", "(1 | g)", ""),
}


def ordinary(model: Model, clusters: int, size: int) -> tuple[pd.DataFrame, str]:
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((clusters * size, 6)), columns=list("abcdef"))
    data = model.table(rng, x.assign(g=np.arange(len(x)) // size), x @ [0.5, -0.3, 0.15, 0, 0, 0], [0.8, 0.4])
    return data, "a + b + c + d + e + f"


def _heights(result: Any) -> pd.Series:
    return result.candidates["n_params"] - result.candidates["aic"] / 2


def speed() -> pd.DataFrame:
    table = []
    for name, model in MODELS.items():
        keep = "a" if "slope" in name else None  # its random slope is then the sixth choice
        samples = [ordinary(model, *sizes) for sizes in ((100, 10), (1000, 10), (100, 100))]
        timings = in_turn(
            *(partial(model.fit, *sample, keep=keep) for sample in samples), rounds=1 + (model.call == _LMER)
        )
        (ours, result), ratio = timings[0], ""
        calls = pd.DataFrame({"call": list(map(model.call.format, result.candidates["formula"])), "sample": 0})
        if model.call and (found := in_r("lme4", data=samples[0][0].assign(sample=0), candidates=calls)):
            assert np.allclose(_heights(result), found[1], rtol=0, atol=1e-3 if model.call == _LMER else 2)
            ratio = f"{found[0] / ours:.1f}"
        table.append([name, duration(ours), ratio, *(f"{seconds / ours:.1f}" for seconds, _ in timings[1:])])
    headings = ["64 candidates, 100 clusters of 10", "Time", "Speed-up over one lme4 fit of each"]
    return pd.DataFrame(table, columns=[*headings, "Ten times the clusters", "Ten times their rows"])


def hostile(model: Model, rng: np.random.Generator) -> pd.DataFrame:
    """From 8 to 150 unequal clusters, skewed covariates, and variances that may be 0."""
    sizes = rng.geometric(1 / rng.uniform(3, 9), int(np.exp(rng.uniform(np.log(8), np.log(150)))))
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = pd.DataFrame({"g": g, "a": rng.standard_t(5, len(g)), "b": rng.lognormal(0, 0.6, len(sizes))[g] - 1})
    eta = x[["a", "b"]].clip(-3, 3) @ (0.4 * rng.standard_normal(2))
    return model.table(rng, x, eta, rng.choice([0, 0.2, 0.7, 1.5], 2))


def one_sample(name: str, number: int) -> Found | None:
    data = hostile(MODELS[name], np.random.default_rng([71, list(MODELS).index(name), number]))

    def error(guarded: Any, exact: Any) -> float:
        """A cluster's likelihood is a product, so its logarithm is judged as it stands."""
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.abs(np.log(guarded.cv_predictions.to_numpy() / exact.cv_predictions.to_numpy()))
        return float(np.nanmax(errors)) if guarded.candidates["status"].equals(exact.candidates["status"]) else np.inf

    return compared(lambda cv: MODELS[name].fit(data, "a + b", cv=cv), error)


def guard(samples: int = 60) -> pd.DataFrame:
    found = {name: Parallel(-1)(delayed(one_sample)(name, number) for number in range(samples)) for name in MODELS}
    return guard_table(found, "Worst error")


def _height(model: Model, data: pd.DataFrame) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _heights(model.fit(data, "a + b", keep=f"a + b + {model.random}")).item()
        except (macv.exceptions.InputError, macv.exceptions.FitError):
            return np.nan


def peaks(samples: int = 200) -> pd.DataFrame:
    """With several nodes lme4 leaves out the saturated likelihood, which is 0 only for a binary response."""
    table = []
    for number, (name, model) in enumerate(list(MODELS.items())[:4]):
        tables = [hostile(model, np.random.default_rng([72, number, k])).assign(sample=k) for k in range(samples)]
        call = model.call.replace("binomial", "binomial, nAGQ = 60").format(f"y ~ a + b + {model.random}")
        if found := in_r(
            "lme4", data=pd.concat(tables), candidates=pd.DataFrame({"call": call, "sample": range(samples)})
        ):
            gains = np.array(Parallel(-1)(delayed(_height)(model, data) for data in tables)) - found[1]
            table.append([name, np.isfinite(gains).sum(), (gains < -1e-4).sum(), (gains > 0.01).sum()])
    return pd.DataFrame(table, columns=["Model", "Samples that both fit", "Lower than lme4's", "Higher by over 0.01"])
