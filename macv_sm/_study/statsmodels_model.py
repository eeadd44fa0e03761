"""One candidate of a formula as an unfitted statsmodels model."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._inputs.candidates import subset_side
from macv_sm._inputs.formula.parsing import right_side_of
from macv_sm._inputs.formula.scope import BUILT_IN
from macv_sm._inputs.prepared import Prepared
from macv_sm._inputs.sample.sample import Sample
from macv_sm._process import quiet
from macv_sm._support import Array, same_columns
from macv_sm._types import Model, Results

WITHOUT_A_STEP = {"method": "bfgs", "gtol": np.inf, "disp": False}
"""With these keywords, ``fit`` gives the results at its start."""

_BEYOND_PATSY = {name: BUILT_IN[name] for name in ("np", "poly")}


def statsmodels_model(
    prepared: Prepared, model_class: type[Model], candidate: Candidate, y: Array, **keywords: Any
) -> Model:
    """``model_class`` built from the candidate's formula, on the sample in subject order.

    Where statsmodels cannot evaluate the formula (a column called C beside C()), it gets the columns.
    """
    from patsy import EvalEnvironment

    sample, response, columns = prepared.sample, prepared.response, list(candidate.columns)
    frame = sample.frame().iloc[sample.order].set_axis(sample.index[sample.order])
    left = response.name
    if response.event or response.trials is not None or y is not prepared.rows.y:
        reusable = left.isidentifier() and left not in prepared.design.columns and y is prepared.rows.y
        left = left if reusable else "response_"
        frame[left] = y
    names = [prepared.design.patsy_names[column] for column in columns]
    design = prepared.rows.x[:, columns] + prepared.design.shift[columns]
    formula = f"{left} ~ {subset_side(prepared.space, candidate.terms)}"
    with contextlib.suppress(Exception):  # each formula engine has errors of its own
        scope = EvalEnvironment([{**_BEYOND_PATSY, **sample.namespace}])
        model = model_class.from_formula(formula, data=frame, eval_env=scope, **keywords)
        same_design = model.exog_names == names and same_columns(model.exog, design)
        if same_design and same_columns(model.endog, y):
            return model
    model = model_class(
        pd.Series(y, frame.index, name=response.name), pd.DataFrame(design, frame.index, names), **keywords
    )
    attach_formula(model, formula, sample, design[np.argsort(sample.order)])
    return model


def attach_formula(model: Model, formula: str, sample: Sample, exog: Array, has_intercept: bool = True) -> None:
    """Let a model built from columns predict from a table, if statsmodels makes the same ``exog`` of the sample.

    The terms of ``formula`` are run, so they must be among those that the sample was read for. A model that never
    ``has_intercept`` still codes its factors as if it had. Unpickling builds the coding again from the same table.
    """
    from patsy import EvalEnvironment
    from statsmodels.base.model import Model as AnyModel

    frame, scope = sample.frame(), EvalEnvironment([{**_BEYOND_PATSY, **sample.namespace}])
    for_columns = f"response_ ~ {right_side_of(formula)}"
    # Splines and centring constants were learnt before any row was dropped, from those that had a value.
    dropped = pd.DataFrame(sample.whole_columns).drop(index=sample.positions, errors="ignore")
    for extra in (dropped[:0], dropped, dropped.dropna()):
        with contextlib.suppress(Exception), quiet():  # each formula engine has errors of its own
            padding = frame.iloc[np.zeros(len(extra), dtype=int)].assign(**{name: extra[name].array for name in extra})
            rows = pd.concat([frame, padding.astype(frame.dtypes)], ignore_index=True).assign(response_=0.0)
            built = AnyModel.from_formula(for_columns, rows, eval_env=scope, hasconst=False)
            if same_columns(built.exog[: len(frame), int(not has_intercept) :], exog):
                kept = vars(built.data).keys() & {"formula", "frame", "design_info", "model_spec"}
                vars(model.data).update({name: vars(built.data)[name] for name in kept})
                model.formula = formula
                return


def with_covariance(results: Results, covariance: Array) -> Results:
    """Return the same results, whose errors and tests then come from that covariance."""
    results._results.cov_params_default, results._results.cov_type = covariance, "robust"
    return results
