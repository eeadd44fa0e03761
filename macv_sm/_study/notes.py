"""Notes for the summary that several families share."""

import numpy as np

from macv_sm._inputs.sample import Sample
from macv_sm._support import Array, counted


def binary_response_note(y: Array) -> list[str]:
    if not np.isin(y, (0, 1)).all():
        return []
    return ["The response is 0/1 and the model is Gaussian. For a logistic model use family='binomial'."]


def missing_value_notes(sample: Sample) -> list[str]:
    dropped = [f"{counted(len(sample.dropped), 'row')} with missing values dropped."] if len(sample.dropped) else []
    return [*dropped, *sample.overlooked_gaps()]
