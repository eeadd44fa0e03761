"""One candidate of a formula as an unfitted statsmodels model."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from macv_sm._core.candidates import Candidate
from macv_sm._inputs.candidates import subset_side
from macv_sm._inputs.prepared import Prepared
from macv_sm._support import Array, same_columns

if TYPE_CHECKING:
    from statsmodels.base.model import Model


def statsmodels_model(
    prepared: Prepared, model_class: "type[Model]", candidate: Candidate, y: Array, **keywords: Any
) -> "Model":
    """``model_class`` built from the candidate's formula, on the sample in subject order.

    Where statsmodels cannot evaluate the formula (a column called C beside C()), it gets the columns.
    """
    from patsy import EvalEnvironment, PatsyError

    sample, response, columns = prepared.sample, prepared.response, list(candidate.columns)
    frame = sample.frame().iloc[sample.order].set_axis(sample.index[sample.order])
    left = response.name
    if response.event or response.trials is not None or y is not prepared.rows.y:
        reusable = left.isidentifier() and left not in prepared.design.columns and y is prepared.rows.y
        left = left if reusable else "response_"
        frame[left] = y
    names = [prepared.design.names[column] for column in columns]
    design = prepared.rows.x[:, columns] + prepared.design.shift[columns]
    formula = f"{left} ~ {subset_side(prepared.space, candidate.terms)}"
    with contextlib.suppress(PatsyError, RecursionError):
        scope = EvalEnvironment([{"np": np, **sample.namespace}])
        model = model_class.from_formula(formula, data=frame, eval_env=scope, **keywords)
        same_design = model.exog_names == names and same_columns(model.exog, design)
        if same_design and same_columns(model.endog, y):
            return model
    return model_class(
        pd.Series(y, frame.index, name=response.name), pd.DataFrame(design, frame.index, names), **keywords
    )
