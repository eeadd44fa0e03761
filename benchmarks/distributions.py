"""Tobit, zero-inflated, hurdle, beta and conditional logit averages: their speed, their maxima, and their guard."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.special import expit

import macv_sm as macv
from benchmarks.guard import Found, compared, error_of_logs, guard_table
from benchmarks.peers import in_r
from benchmarks.timing import duration, in_turn

Draw = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def _counts(rng: np.random.Generator, first: np.ndarray, second: np.ndarray, alpha: float, hurdle: bool) -> np.ndarray:
    means = np.exp(0.8 + first)
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * means)) if alpha else stats.poisson(means)
    counts = law.isf(rng.random(len(first)) * (law.sf(0) if hurdle else 1))
    return counts * (rng.random(len(first)) < expit(0.8 + (second if hurdle else -second)))


def _shares(rng: np.random.Generator, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return rng.beta(*(expit([first, -first]) * np.exp(2.5 + second))).clip(1e-9, 1 - 1e-9)


def _cases(rng: np.random.Generator, first: np.ndarray, second: np.ndarray, size: int, events: int) -> np.ndarray:
    utility = pd.Series(first + rng.gumbel(size=len(first)))
    return 1 * (utility.groupby(np.arange(len(first)) // size).rank(ascending=False) <= events).to_numpy()


class Model(NamedTuple):
    """``call`` is R's, in which {0} and {1} stand for the right-hand sides. A set has ``size`` rows."""

    average: Callable[..., Any]
    part: str
    draw: Draw
    package: str
    call: str
    size: int = 0

    def fit(self, data: pd.DataFrame, first: str, second: str, **keywords: Any) -> Any:
        more = {self.part: second} if self.part else {"groups": np.arange(len(data)) // self.size} if self.size else {}
        return self.average(f"y ~ {first}", data, n_jobs=1, **more, **keywords)

    def table(self, rng: np.random.Generator, x: pd.DataFrame, first: Any, second: Any) -> pd.DataFrame:
        y = self.draw(rng, np.asarray(first), np.asarray(second))
        return x.assign(y=y, set=np.arange(len(x)) // max(self.size, 1))


def _two_part_counts(family: str, hurdle: bool) -> Model:
    call = f"{'hurdle' if hurdle else 'zeroinfl'}(y ~ {{0}} | {{1}}, d, dist = '{family.replace('nb2', 'negbin')}')"
    average = partial(macv.zero_inflated_average, family=family, hurdle=hurdle)
    return Model(average, "zero", partial(_counts, alpha=0.4 * (family == "nb2"), hurdle=hurdle), "pscl", call)


def _sets(size: int, events: int) -> Model:
    draw, call = partial(_cases, size=size, events=events), "clogit(y ~ {0} + strata(set), d)"
    return Model(macv.conditional_logit_average, "", draw, "survival", call, size)


MODELS = {
    "Tobit": Model(
        macv.tobit_average,
        "",
        lambda rng, first, second: np.maximum(0.3 + first + rng.standard_normal(len(first)), 0),
        "AER",
        "tobit(y ~ {0}, data = d)",
    ),
    "Zero-inflated Poisson": _two_part_counts("poisson", False),
    "Zero-inflated nb2": _two_part_counts("nb2", False),
    "Hurdle Poisson": _two_part_counts("poisson", True),
    "Hurdle nb2": _two_part_counts("nb2", True),
    "Beta": Model(macv.beta_average, "precision", _shares, "betareg", "betareg(y ~ {0} | {1}, d)"),
    "Conditional logit, 1 of 4": _sets(4, 1),
    "Conditional logit, 3 of 10": _sets(10, 3),
}


def _log_likelihoods(result: Any, widths: Any) -> Any:
    return widths - result.candidates["aic"] / 2


def ordinary(model: Model, rows: int) -> tuple[pd.DataFrame, str, str]:
    """Six optional terms, of which a second part has two."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((rows, 6)), columns=list("abcdef"))
    data = model.table(rng, x, x @ [0.5, -0.3, 0.15, 0, 0, 0], 0.6 * x["e"])
    return (data, "a + b + c + d", "e + f") if model.part else (data, "a + b + c + d + e + f", "1")


def speed() -> pd.DataFrame:
    table = []
    for name, model in MODELS.items():
        small, large = ordinary(model, 1000), ordinary(model, 10_000)
        (ours, result), (grown, _) = in_turn(partial(model.fit, *small), partial(model.fit, *large), rounds=5)
        calls = []
        for terms in (label.split(" + ") for label in result.weights.index):
            second = [term.partition(":")[2] for term in terms if ":" in term]
            calls.append(
                model.call.format(*("+".join(["1", *side]) for side in ([t for t in terms if ":" not in t], second)))
            )
        ratio = ""
        if found := in_r(
            model.package, data=small[0].assign(sample=0), candidates=pd.DataFrame({"call": calls, "sample": 0})
        ):
            heights = _log_likelihoods(result, (result.candidate_params != 0).sum(axis=1))
            assert not (heights < found[1] - 1e-6).any() and np.isclose(
                heights.iloc[-1], found[1][-1], atol=1e-3, rtol=0
            )
            ratio = f"{found[0] / ours:.1f} ({model.package})"
        table.append([name, duration(ours), ratio, f"{grown / ours:.1f}"])
    return pd.DataFrame(
        table, columns=["64 candidates, 1,000 rows", "Time", "Speed-up over one fit of each in R", "Ten times the rows"]
    )


def awkward(model: Model, rng: np.random.Generator) -> pd.DataFrame:
    """A small sample with skewed covariates and a rare level. Counts may lack excess zeros or overdispersion."""
    rows = int(np.exp(rng.uniform(np.log(40), np.log(400)))) // 20 * 20
    x = pd.DataFrame({"a": rng.standard_t(4, rows), "b": rng.lognormal(0, 0.7, rows) - 1})
    x["c"] = 1 * (rng.permutation(rows) < rows * rng.uniform(0.12, 0.5))
    first, second = (x.clip(-3, 3) @ (rng.standard_normal(3) * [0.4, 0.3, 0.7]) for _ in range(2))
    if model.part == "zero":
        model, second = (
            model._replace(draw=partial(_counts, alpha=rng.choice([0, 0.3, 1.5]), hurdle=False)),
            second - rng.choice([0, 1, 30]),
        )
    return model.table(rng, x, first + rng.uniform(-1, 0.7), second)


def _height(model: Model, data: pd.DataFrame) -> float:
    """NaN if the sample is refused, or if the likelihood is monotone and so has Firth's fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = model.fit(
                data,
                "a + b + c",
                "a + c",
                candidates=[f"a + b + c + {model.part}:(a + c)" if model.part else "a + b + c"],
            )
        except (macv.exceptions.InputError, macv.exceptions.FitError):
            return np.nan
    is_firths = "firth" in result.candidates and result.candidates["firth"].item()
    return np.nan if is_firths else _log_likelihoods(result, len(result.params)).item()


def peaks(samples: int = 200) -> pd.DataFrame:
    table = []
    for number, (name, model) in enumerate(MODELS.items()):
        tables = [awkward(model, np.random.default_rng([61, number, k])).assign(sample=k) for k in range(samples)]
        calls = pd.DataFrame({"call": model.call.format("a + b + c", "a + c"), "sample": range(samples)})
        if found := in_r(model.package, data=pd.concat(tables), candidates=calls):
            gains = np.array(Parallel(-1)(delayed(_height)(model, data) for data in tables)) - found[1]
            table.append([name, np.isfinite(gains).sum(), (gains < -1e-6).sum(), (gains > 0.01).sum()])
    return pd.DataFrame(table, columns=["Model", "Samples that both fit", "Lower than R's", "Higher by over 0.01"])


def one_sample(name: str, number: int) -> Found | None:
    """Some samples have weights or groups."""
    model, rng = MODELS[name], np.random.default_rng([62, list(MODELS).index(name), number])
    data, keywords = awkward(model, rng), {}
    if rng.random() < 0.3:
        keywords["weights"] = rng.lognormal(0, 0.5, len(data))[data["set"]]
    if rng.random() < 0.3 and not model.size:
        keywords["groups"] = np.arange(len(data)) // rng.integers(2, 5)

    return compared(lambda cv: model.fit(data, "a + b + c", "a + c", keep=["b"], cv=cv, **keywords), error_of_logs)


def guard(samples: int = 60) -> pd.DataFrame:
    found = {name: Parallel(-1)(delayed(one_sample)(name, number) for number in range(samples)) for name in MODELS}
    return guard_table(found, "Worst error")
