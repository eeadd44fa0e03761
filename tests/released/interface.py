"""The public interface as plain data. ``python -m tests.released.interface`` records it for a release."""

import dataclasses
import functools
import importlib
import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import macv_sm as macv
from tests.examples import NAMES, example, rows_for
from tests.helpers import panel, ring
from tests.models.categories import graded

MODULES = ("", ".datasets", ".exceptions", ".losses", ".protocols", ".simulate", ".sklearn", ".stargazer")
BUILT_BY_USERS = ("RollingOrigin", "SpatialBlocks")  # with the losses and estimators; other constructors are private
RECORDS = Path(__file__).parent


def _parameters(function):
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def _members(cls, name):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("macv_sm")]
    members = {member for base in ours for member in vars(base) if not member.startswith("_")}
    members -= {"set_fit_request", "set_score_request"}  # scikit-learn adds these
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for member in sorted({*members, *fields}):
        value = inspect.getattr_static(cls, member, None)
        yield f"{name}.{member}", {"parameters": _parameters(value)} if inspect.isfunction(value) else {"value": True}


def names():
    """Every public name, with its parameters, or its public bases, or the mark of a plain value."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"macv_sm{suffix}")
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            found[name] = {"parameters": _parameters(value)} if inspect.isfunction(value) else {"value": True}
            if inspect.isclass(value):
                public = [base.__name__ for base in value.__mro__[1:] if _is_public(base)]
                found[name] = {"bases": public}
                if short in BUILT_BY_USERS or (suffix in (".losses", ".sklearn") and short != "Loss"):
                    found[name]["parameters"] = _parameters(value)
                found.update(_members(value, name))
    return found


def _is_public(cls):
    exported = (macv, macv.exceptions, macv.losses)
    return cls.__module__ in ("builtins", "collections.abc") or any(cls.__name__ in own.__all__ for own in exported)


def _axis(index):
    """Labels that are ours. Row numbers and the like are the user's."""
    ours = index.inferred_type in ("string", "floating") or len(index) <= 2
    return {"names": [str(name) for name in index.names], "labels": [str(label) for label in index] if ours else []}


def _layout(table):
    if isinstance(table, pd.DataFrame):
        return {"type": "DataFrame", "index": _axis(table.index), "columns": _axis(table.columns)}
    if isinstance(table, pd.Series):
        return {"type": "Series", "name": str(table.name), "index": _axis(table.index)}
    if isinstance(table, pd.Index):
        return {"type": "Index"}
    headings = [str(cell) for part in table.tables for cell in part.data[0] if _is_heading(part)]
    setup = [cell for part in table.tables for row in part.data for cell in row if str(cell).endswith(":")]
    return {"type": "Summary", "columns": {"names": [], "labels": headings}, "index": {"names": [], "labels": setup}}


def _is_heading(table):
    return table[0][0].datatype == "header"


def _tables_of(owner, name, calls=()):
    """Every attribute of ``owner`` that is a table, and what the ``calls`` return."""
    for member in dir(owner):
        if not member.startswith("_") and isinstance(value := getattr(owner, member, None), pd.core.base.PandasObject):
            yield f"{name}.{member}", value
    for member, *arguments in calls:
        try:
            yield f"{name}.{member}()", getattr(owner, member)(*arguments)
        except macv.exceptions.UnavailableError:
            continue


def _tables_of_average(name):
    result, rows = example(name), rows_for(name)
    calls = [(member,) for member in ("summary", "cov_params", "conf_int", "to_frame")]
    calls += [("predict", rows), ("predict_candidates", rows)]
    calls += {"spatial": [("impacts",)], "correlation": [("candidate_corr", "ar1")]}.get(name, [])
    calls += [("prediction_interval", rows, 0.2)] * (name == "ols")
    yield from _tables_of(result, name, calls)
    yield from _tables_of(result.diagnostics, f"{name}.diagnostics")
    yield f"{name}.candidate().params", result.candidate(result.weights.index[-1]).params
    if name in ("gee", "spatial", "models"):
        calls = [("conf_int",), ("summary",)]
        yield from _tables_of(result.get_margeff(), f"{name}.get_margeff()", [*calls, ("summary_frame",)])
        yield from _tables_of(result.bootstrap(3), f"{name}.bootstrap()", [*calls, ("weights_int",), ("predict",)])
    yield from _tables_of(macv.evaluate(result, splits=3), f"evaluate({name})", [("summary",)])


def _other_tables():
    data = panel()
    process = macv.quantile_process("y ~ x + g", data, [0.25, 0.75])
    yield from _tables_of(process, "process", [("predict", data), ("summary",)])
    yield from _tables_of(macv.optimal_weights(data["y"], data[["x", "z"]]), "optimal_weights()")
    for label, keywords in {"": {}, "cov_struct": {"cov_struct": ["ar1", "independence"]}, "w": {"w": 1}}.items():
        yield f"candidate_set({label})", macv.candidate_set("y ~ a * b", **keywords)
    for name in macv.datasets.NAMES:
        yield f"datasets.load({name})", macv.datasets.load(name)
    for name in ("binary_panel", "count_panel", "gaussian_panel", "quantile_panel"):
        yield f"simulate.{name}()", getattr(macv.simulate, name)(5, [0, 1], seed=0)
    yield "simulate.spatial_lag()", macv.simulate.spatial_lag(ring(9), [0, 1], 0.3, seed=0)
    yield from _tables_of(macv.sklearn.ModelAverageRegressor().fit(np.array(data[["x", "z"]]), data["y"]), "sklearn")


def _tables_of_inference(result, name, rows):
    calls = [("conf_int",), ("summary_frame",)]
    yield from _tables_of(result, name, [(member,) for member in ("summary", "cov_params", "conf_int", "to_frame")])
    yield f"{name}.predict()", result.predict(rows)
    yield f"{name}.wald_test_terms()", result.wald_test_terms().table
    yield from _tables_of(result.get_margeff(), f"{name}.get_margeff()", [*calls, ("summary",)])
    yield from _tables_of(result.get_prediction(rows), f"{name}.get_prediction()", calls)


def _category_tables():
    data = graded().assign(y=lambda data: pd.cut(data["y"], 3, labels=["low", "mid", "high"]))
    yield from _tables_of_inference(macv.ordinal_average("y ~ x + g", data), "ordinal", data)
    yield from _tables_of(macv.ordinal_average("y ~ x", data, link=["logit", "probit"]), "links", [("summary",)])
    yield from _tables_of_inference(macv.multinomial_average("y ~ x + g", data), "multinomial", data)


def _pooled_tables():
    tables = [panel().assign(x=lambda data, value=value: data["x"].mask(data.index < 9, value)) for value in (0, 1)]
    yield from _tables_of_inference(macv.pool(macv.ols_average("y ~ x + g", own) for own in tables), "pooled", panel())


def _panel_tables():
    data = panel()
    absorbed = macv.ols_average("y ~ x + lag(x)", data, absorb="id", groups="id", time="t", rule="regularized")
    yield from _tables_of(absorbed, "absorbed", [("summary",), ("to_frame",)])
    yield "absorbed.fixed_effects", absorbed.fixed_effects["id"]
    yield from _tables_of(absorbed.regularization, "absorbed.regularization")
    yield "table_info()", pd.DataFrame(macv.table_info([absorbed]))
    rolling = macv.ols_average("y ~ x", data, groups="id", time="t", cv=macv.RollingOrigin(1))
    yield from _tables_of_inference(rolling, "rolling", data)
    yield from _tables_of(macv.evaluate(rolling, splits=1, methods=["regularized", "full"]), "evaluate(rolling)")
    yield from _tables_of(macv.glm_average("I(y * t) ~ x", panel("count"), family="nb2"), "nb2", [("summary",)])


def _spatial_tables():
    models, blocks = ["lag", "error", "durbin", "slx"], macv.SpatialBlocks(3)
    result = macv.sar_average("y ~ x", panel(), ring(120), model=models)
    yield from _tables_of(result, "four models", [("summary",), ("moran",), ("impacts",)])
    yield from _tables_of(result.get_impacts(), "get_impacts()", [("summary",), ("summary_frame",), ("conf_int",)])
    yield from _tables_of(macv.sar_average("y ~ x", panel(), ring(120), cv=blocks).diagnostics, "blocks.diagnostics")


def _likelihood_tables():
    data = panel().assign(
        event=lambda data: data["t"] > 0, best=lambda data: data["y"] == data.groupby("id")["y"].transform("max")
    )
    results = {
        "survival": macv.survival_average("Surv(y, event) ~ x", data),
        "tobit": macv.tobit_average("np.maximum(y, 4) ~ x", data, left=4),
        "zero-inflated": macv.zero_inflated_average("I(y // 1 * t) ~ x", data, zero="z"),
        "beta": macv.beta_average("I(y / 10) ~ x", data, precision="z"),
        "conditional logit": macv.conditional_logit_average("best ~ x", data, groups="id"),
        "mixed": macv.mixed_average("y ~ x + (1 | id)", data),
    }
    for name, result in results.items():
        # The labels of survival's times, and of its effects at those, come from the data.
        calls = [("summary",), ("to_frame",), *[("performance", data)] * (name != "survival")]
        yield from (pair for pair in _tables_of(result, name, calls) if pair[0] != "survival.fittedvalues")
    yield "survival.performance()", results["survival"].performance(data, times=4)
    yield "survival.get_prediction()", results["survival"].get_prediction(data, [4]).summary_frame()


def _effect_tables():
    data = panel().assign(d=lambda data: 1 * (data["size"] > 1.2))
    effects = {
        "effect": macv.effect_average("y ~ x + z", data, "d"),
        "ate": macv.effect_average("y ~ x + z", data, "d", estimand="ate"),
        "iv": macv.iv_average("y ~ x + [d ~ size + z]", data),
    }
    for name, effect in effects.items():
        yield from _tables_of(effect, name, [("summary",), ("to_frame",), ("conf_int",)])
    result = macv.ols_average("y ~ x + g", data, groups="id", time="t", cv=macv.RollingOrigin(1))
    yield "specifications()", result.specifications("x")
    yield from _tables_of(result.get_means("g"), "get_means()", [("summary_frame",), ("contrast", "g")])
    yield from _tables_of(macv.evaluate(result, test_size=2, methods=["equal"]), "forecasts", [("compare",)])


_FURTHER_GROUPS = {
    "likelihoods": _likelihood_tables,
    "effects and forecasts": _effect_tables,
    "others": _other_tables,
    "categories": _category_tables,
    "pooled": _pooled_tables,
    "panels": _panel_tables,
    "spatial models": _spatial_tables,
}
TABLE_GROUPS = [name for name in NAMES if name != "search"] + [*_FURTHER_GROUPS]  # the data choose a search's labels


@functools.cache
def tables(group):
    found = _FURTHER_GROUPS[group]() if group in _FURTHER_GROUPS else _tables_of_average(group)
    return {name: _layout(table) for name, table in found}


if __name__ == "__main__":
    warnings.simplefilter("ignore", macv.exceptions.CandidateWarning)
    parts = {"names": names(), **{group: tables(group) for group in TABLE_GROUPS}}
    # One entry to a line, so that a difference between releases can be read.
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in parts.items()
    )
    with open(RECORDS / f"{macv.__version__}.json", "x") as record:
        record.write("{\n" + ",\n".join(lines) + "\n}\n")
