"""One coefficient across the candidates that hold it: Simonsohn, Simmons and Nelson's (2020) specification curve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.progress import with_progress
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import param_contrasts, param_names
from macv_sm._inference.hypotheses import df_of_clusters
from macv_sm._inference.variance import candidate_covariances
from macv_sm._inference.wald import critical_value
from macv_sm._inputs.candidates import unique_labels
from macv_sm._study.report_text import level_names
from macv_sm._support import Array
from macv_sm.exceptions import InputError


class Specifications(NamedTuple):
    """``choices`` says which terms, and which levels of any axes, each candidate in the ``table`` has."""

    table: pd.DataFrame
    choices: pd.DataFrame


def tabulated(
    record: FittedAverage, candidates: Sequence[Candidate], columns: tuple[Array, Array, Array], alpha: float
) -> Specifications:
    """The ``columns`` are the estimates, errors and weights of those candidates of the record's study."""
    (coef, errors, weights), study = columns, record.study
    description = dict(study.describe(candidates))
    labels = pd.Index(unique_labels(map(str, description.pop("label"))), name="candidate")
    names, holds = study.term_table(candidates)
    reach = critical_value(df_of_clusters(record), alpha) * errors
    table = {"coef": coef, "std_err": errors, "lower": coef - reach, "upper": coef + reach, "weight": weights}
    terms = [" + ".join(names[k] for k in np.flatnonzero(row)) or "1" for row in holds]
    axes, choices = study.estimator.axes, list(zip(names, holds.T))
    levels = np.array([level_names(axes, candidate) for candidate in candidates])
    for axis, chosen in zip(axes, levels.T):
        # A level without a name is the lack of an option, and one that is named as a term is already listed.
        named = [level for level in axis.levels if level and not _is_listed(level, chosen == level, choices)]
        choices += [(level if level == axis.name else f"{axis.name}: {level}", chosen == level) for level in named]
    others = {axis.name: description[axis.name] for axis in axes if axis.name in description}
    return Specifications(
        pd.DataFrame({**table, "terms": terms, **others}, labels), pd.DataFrame(dict(choices), labels)
    )


def _is_listed(name: str, holders: Array, choices: list[tuple[str, Array]]) -> bool:
    return any(name == other and np.array_equal(holders, held) for other, held in choices)


def specifications(record: FittedAverage, name: str, alpha: float) -> Specifications:
    names, admitted = param_names(record), record.matrix.admitted
    place = names.index(choose(name, names, "coefficient"))
    is_held = [place in record.candidates[k].columns or record.fits.coef[k, place] != 0 for k in admitted]
    if not len(positions := admitted[is_held]):
        raise InputError(f"No candidate that could be fitted has {name}. See candidates['status'].")
    contrast, candidates = param_contrasts(record)[place], record.matrix.candidates(positions)
    covariances = candidate_covariances(record, with_progress(positions.tolist(), "Candidates"))
    errors = np.sqrt([contrast @ covariance @ contrast for covariance in covariances])
    errors[[bool(record.study.why_no_errors(len(candidate.columns))) for candidate in candidates]] = np.nan
    return tabulated(
        record, candidates, (record.fits.coef[positions] @ contrast, errors, record.weights[positions]), alpha
    )
