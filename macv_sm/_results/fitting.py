"""The last step of every entry function: run the pipeline, warn once, and wrap the result."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from macv_sm._core.parallel import Runner
from macv_sm._core.pipeline import run
from macv_sm._models.study import Study
from macv_sm._results.model_average import ModelAverage
from macv_sm._support import counted, listing, warn
from macv_sm._weights.api import warn_if_short
from macv_sm.exceptions import CandidateWarning, DataWarning, InputError

Average = TypeVar("Average", bound=ModelAverage)
Function = TypeVar("Function", bound=Callable[..., Any])

_SHARED_DOCS = """candidates : str or list of str
        'all' subsets of the terms, 'nested' in formula order, or a list of right-hand sides. 'screen' and
        'search' choose from a large space by the data.
    keep : str or list of str, optional
        Terms in every candidate.
    max_terms : int, optional
        The most optional terms in one candidate.
    cv : 'seal', 'exact', int or iterable
        How predictions are left out: by SEAL, by exact refits, in that many folds of whole units, or by
        your own (train, test) row positions.
    guard : bool
        Refit exactly where SEAL may be off by over 0.001 standard deviations of the response.
    loss : str, loss object or function, optional
        The default follows the model. See :mod:`macv_sm.losses`.
    engine : 'auto' or 'statsmodels'
        'statsmodels' fits every candidate with statsmodels' own ``fit``.
    missing : 'drop' or 'raise'
        What to do with rows that lack a value in use.
    n_jobs : int, optional
        joblib workers. By default they start only for long work, or as ``joblib.parallel_config`` says.
    progress : bool, optional
        Show a bar after two seconds. By default, in terminals and notebooks only.
    seed : int
        Seeds the folds.
    max_candidates : int
    max_memory : float, optional
        The most GiB for the leave-out matrix; by default half of the machine's memory."""


def with_shared_docs(function: Function) -> Function:
    if function.__doc__:
        # Python 3.13 strips the docstring's indentation; earlier versions keep it.
        text = _SHARED_DOCS if "    {shared}" in function.__doc__ else _SHARED_DOCS.replace("\n    ", "\n")
        function.__doc__ = function.__doc__.replace("{shared}", text)
    return function


def required(value: Any, name: str) -> Any:
    if value is None:
        raise InputError(f"`{name}` is needed: give a column name or one value per row.")
    return value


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
