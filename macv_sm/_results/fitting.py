"""The last step of every entry function: run the pipeline, warn once, and wrap the record."""

from dataclasses import replace
from typing import TypeVar

from macv_sm._core.parallel import Runner
from macv_sm._core.pipeline import run
from macv_sm._core.rules import OPTIMAL
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._fitted.diagnostics import refuse_lost_terms, remedy_for, warn_of_trouble
from macv_sm._fitted.record import FittedAverage
from macv_sm._fitted.reweighting import reweighted
from macv_sm._results.model_average import ModelAverage
from macv_sm._study.study import Study
from macv_sm._types import Clusters
from macv_sm.exceptions import FitError

Average = TypeVar("Average", bound=ModelAverage)


def fit_record(
    study: Study, cluster: Clusters | None = None, others: int = 0, scheme: Scheme | None = None
) -> FittedAverage:
    """Run the study's pipeline, and return its record under the rule that was asked for.

    Whoever calls this warns of trouble, once for all its records. ``cluster`` is for a sample that has none.
    The memory of so many ``others`` like it is allowed for. A ``scheme`` takes the place of the study's own.
    """
    recipe, errors = study.recipe(), study.errors(study.options.cov_type, cluster)
    recipe = replace(recipe, scheme=scheme or recipe.scheme)
    try:
        matrix = run(study.estimator, recipe, Runner(study.options.n_jobs), others)
    except FitError as error:
        if recipe.candidate_set.space is not None and (remedy := remedy_for(str(error))):
            raise FitError(f"{error}{remedy}") from None
        raise
    record = FittedAverage(study, recipe, matrix, matrix.optimal.weights, OPTIMAL, matrix.optimal.gap, errors)
    refuse_lost_terms(record)
    if study.options.rule != OPTIMAL:
        return reweighted(record, study.options.rule)
    matrix.optimal.checked()
    return record


def fit_as(result_class: type[Average], study: Study, cluster: Clusters | None = None) -> Average:
    record = fit_record(study, cluster)
    warn_of_trouble([record])
    return result_class(record)


def fit_average(study: Study) -> ModelAverage:
    return fit_as(ModelAverage, study)
