"""The last step of every entry function: run the pipeline, warn once, and wrap the result."""

from collections import Counter
from dataclasses import replace
from typing import Any, TypeVar

from macv_sm._core.parallel import Runner
from macv_sm._core.pipeline import run
from macv_sm._results.model_average import ModelAverage
from macv_sm._study.study import Study
from macv_sm._support import counted, listing, warn
from macv_sm._weights.api import warn_if_short
from macv_sm.exceptions import CandidateWarning, DataWarning

Average = TypeVar("Average", bound=ModelAverage)


def fit_average(study: Study) -> ModelAverage:
    return fit_as(ModelAverage, study)


def fit_as(result_class: type[Average], study: Study, *, warns: bool = True) -> Average:
    recipe = study.recipe()
    if not isinstance(study.options.cv, str):
        study.options = replace(study.options, cv=None)  # a generator of splits is spent, and cannot be pickled
    outcome, solution = run(study.estimator, recipe, Runner(study.options.n_jobs, study.options.progress))
    result = result_class(study, recipe, outcome, solution.weights, "optimal", solution.gap)
    warn_if_short(solution)
    if warns:
        warn_of_trouble([result])
    return result


def warn_of_trouble(results: list[Any]) -> None:
    """One warning for all troubled candidates of ``results``, and one for units that none can predict."""
    outcomes = [result._outcome for result in results]
    reasons = Counter(
        reason + ("" if unit is None else f" when a {results[0]._study.unit_word} is left out")
        for outcome in outcomes
        for reason, unit in outcome.excluded.values()
    )
    doubts = Counter(doubt for outcome in outcomes for doubt in outcome.scored.fits.doubts.values())
    sentences = [f"For {counted(count, 'candidate')} kept, {doubt}." for doubt, count in doubts.items()]
    if reasons:
        example = next(result for result in results if result._outcome.excluded).diagnostics.excluded
        told = "; ".join(f"for {count}, {reason}" for reason, count in reasons.most_common(5))
        total = sum(len(outcome.own) for outcome in outcomes)
        sentences.insert(
            0, f"{reasons.total()} of {total} candidates were excluded, such as {example.index[0]!r}: {told}."
        )
    if sentences:
        warn(" ".join([*sentences, "See .diagnostics and .candidates['status']."]), CandidateWarning)
    if outcomes[0].unscored_units:
        warn(
            f"No candidate can predict {results[0]._study.unit_word} {listing(results[0].diagnostics.units_unscored)} "
            "without it, as when it alone has a level of a kept term. It stays in the fits but leaves the criterion.",
            DataWarning,
        )
