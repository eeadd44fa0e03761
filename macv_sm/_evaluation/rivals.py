"""The methods that ``evaluate`` compares. Each predicts a split's test rows from its training rows.

A method is a rule for the weights, the full model, or a scikit-learn estimator that is fitted to that model's columns.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.refits import fit_at_full_rank
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import FitFailed
from macv_sm._core.matrix import LeaveOutMatrix
from macv_sm._core.pipeline import Recipe
from macv_sm._core.repeating import Procedure, rerun
from macv_sm._core.rows import Rows
from macv_sm._core.rules import OPTIMAL, REGULARIZED, RULES
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.encompassing import fit_of, widest_of
from macv_sm._inputs.candidates import unique_labels
from macv_sm._process import one_blas_thread, quiet
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import Array
from macv_sm._weights.log_score import LogScore
from macv_sm.exceptions import InputError, InputTypeError, UnavailableError

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


AVERAGING, FULL = "averaging", "full"
_ON_REQUEST = (REGULARIZED, "aicc", "smoothed_aicc", "qaicc", "smoothed_qaicc")

Methods: TypeAlias = Iterable[Any] | Mapping[str, Any]
"""Names and scikit-learn estimators, with or without labels."""


@dataclass(frozen=True)
class Learner:
    """``columns`` of the full design have these ``names``, and are the user's own once their ``centres`` are added.

    For ``has_levels`` it predicts every category's probability.
    """

    label: str
    template: "BaseEstimator"
    columns: list[int]
    names: list[str]
    centres: Array
    has_levels: bool

    def _features(self, rows: Rows) -> pd.DataFrame:
        return pd.DataFrame(rows.x[:, self.columns] + self.centres, columns=self.names)

    def predict(self, train: Rows, test: Rows) -> Array:
        from sklearn.base import clone, is_classifier

        model, features = clone(self.template), self._features(train)
        weights = {} if train.weights is None else {_weight_keyword(model): train.weights / train.weights.mean()}
        try:
            with quiet():
                if folds := _folds_of_units(model, features, train):
                    model.set_params(**folds)
                model.fit(features, train.y.copy(), **weights)
                if self.has_levels:
                    return np.asarray(model.predict_proba(self._features(test))).T
                if is_classifier(model):
                    return model.predict_proba(self._features(test))[:, list(model.classes_).index(1)]
                return np.asarray(model.predict(self._features(test)), dtype=float).reshape(len(test))
        except ValueError as error:
            raise InputError(f"The rival {self.label!r} failed on a split: {error}") from error


def learner_name(method: "BaseEstimator") -> str:
    """Return the name of the learner's class, or of that of a pipeline's last step."""
    return learner_name(method.steps[-1][1]) if hasattr(method, "steps") else type(method).__name__


def read_learner(record: FittedAverage, label: str, method: "BaseEstimator", seed: int | None) -> Learner:
    if isinstance(method, type):
        raise InputTypeError(f"A rival must be an instance: write {method.__name__}().")
    if not all(hasattr(method, name) for name in ("fit", "predict", "get_params")):
        raise InputTypeError(f"Each of `methods` must be a name or a scikit-learn estimator, not {method!r}.")
    from sklearn.base import clone, is_classifier, is_clusterer

    study, rows = record.study, record.study.estimator.rows
    if not isinstance(study, FormulaStudy):
        raise UnavailableError(f"{study.title} has no one table of columns on which to fit {label!r}.")
    if rows.offset is not None or rows.absorbed is not None:
        what = "absorbed effects" if rows.offset is None else "offset or exposure"
        raise UnavailableError(f"{label!r} has no place for this average's {what}, so the contest would not be fair.")
    if rows.cases is not None:
        raise UnavailableError(
            f"{label!r} needs a row for each case, as its own folds and resamples would take whole cells. To compare "
            "with it, fit the average to data.loc[data.index.repeat(counts)]."
        )
    if rows.weights is not None and not _weight_keyword(method):
        raise UnavailableError(f"The rows have weights, but the fit of {label!r} takes no sample_weight.")
    if is_clusterer(method):
        raise InputError(f"{label!r} finds clusters, and does not predict a response.")
    if (has_levels := study.levels is not None) and not is_classifier(method):
        raise InputError(f"{label!r} is no classifier, but the loss scores the probabilities of categories.")
    if is_classifier(method) and not has_levels and not np.isin(rows.y, (0, 1)).all():
        raise InputError(f"{label!r} is a classifier, so it needs a response of 0 and 1, with one trial in each row.")
    if is_classifier(method) and not hasattr(method, "predict_proba"):
        raise InputError(f"{label!r} is a classifier, so it needs predict_proba: the loss scores probabilities.")
    held = [column for term, columns in widest_of(record).terms.items() if term != "Intercept" for column in columns]
    if not (columns := [column for column in held if column < rows.x.shape[1]]):
        raise UnavailableError(f"The formula has no columns on which to fit {label!r}.")
    _seed(template := clone(method), None if seed is None else seed % 2**32)
    # XGBoost takes no name with a bracket, and LightGBM none with a colon, a comma or a quotation mark.
    words = (re.sub(r"[^\w.]+", "_", study.prepared.design.names[k]).strip("_") or "column" for k in columns)
    names = [re.sub(r"[^\w.]+", "_", label) for label in unique_labels(words)]
    return Learner(label, template, columns, names, study.centres[columns], has_levels)


def _seed(part: object, seed: int | None) -> None:
    """Seed a learner of our own, and all that it holds: steps, splitters, and the learners in a search's grid."""
    if getattr(part, "random_state", 0) is None and not isinstance(part, type):
        part.random_state = seed  # type: ignore[attr-defined]
    if hasattr(part, "get_params") and not isinstance(part, type):
        part = part.get_params(deep=False)
    for inner in part.values() if isinstance(part, dict) else part if isinstance(part, list | tuple) else ():
        _seed(inner, seed)


def _is(path: str, name: str) -> bool:
    return path.rpartition("__")[2] == name


def _weight_keyword(model: "BaseEstimator") -> str:
    """'' if its fit takes no weights."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return (inner := _weight_keyword(last)) and f"{name}__{inner}"
    if has_fit_parameter(model, "sample_weight"):
        return "sample_weight"
    # A search, and a transform of the target, pass their keywords on.
    wrapped = getattr(model, "estimator" if hasattr(model, "refit") else "regressor", None)
    return "" if wrapped is None else _weight_keyword(wrapped)


def _folds_of_units(
    model: "BaseEstimator", features: pd.DataFrame, train: Rows
) -> dict[str, list[tuple[Array, Array]]]:
    """A splitter that needs groups, such as GroupKFold, gets the units."""
    return {
        name: list(splitter.split(features, train.y, train.unit))
        for name, splitter in model.get_params().items()
        if _is(name, "cv") and "Group" in type(splitter).__name__
    }


class Forecast(NamedTuple):
    """What the loss sees of the test rows and, if the split runs forward, their predictions."""

    scored: Array
    predicted: Array | None


@dataclass(frozen=True)
class Training:
    """One split: the estimators of its training rows and of its test rows, whose ``places`` are in the whole sample."""

    recipe: Recipe
    trainer: Estimator
    tester: Estimator
    places: Array
    is_forward: bool

    @cached_property
    def matrix(self) -> LeaveOutMatrix:
        """The candidates on the training rows. A benchmark does without them."""
        return rerun(self.trainer, self.recipe)

    def forecast(self, average: Weighted) -> Forecast:
        return Forecast(self.tester.score_average(average), average.predict(self.tester) if self.is_forward else None)


Rival: TypeAlias = Callable[[Training], Forecast]
"""It raises ``FitFailed`` if it has no fit."""


def _by_weights(procedure: Procedure, split: Training) -> Forecast:
    if (needs := RULES[procedure.rule].needs) and np.isnan(split.matrix.information_criteria[needs]).all():
        raise FitFailed(f"the training rows give no {needs}")
    return split.forecast(split.matrix.weighted(procedure.weigh(split.matrix)))


def by_one_model(model: Candidate, split: Training) -> Forecast:
    """A column that the training rows leave collinear, as when they lack a level, is dropped."""
    split.trainer.prepare([model])
    with one_blas_thread(), quiet():
        model, fits = fit_at_full_rank(split.trainer, model)
        return split.forecast(Weighted([model], fits.coef, np.ones(1)))


def _by_learner(learner: Learner, split: Training) -> Forecast:
    predicted = learner.predict(split.trainer.rows, split.tester.rows)
    return Forecast(split.tester.scored(predicted), predicted)


def read_rivals(record: FittedAverage, methods: Methods | None, seed: int | None) -> dict[str, Rival]:
    """Averaging comes first. Its rule is the optimal one, unless the user's is regularised or was given as rule=."""
    is_own = record.rule in (REGULARIZED, record.study.options.rule)
    averaging = record.procedure if is_own else Procedure(record.recipe, OPTIMAL, {})
    if methods is None:
        methods = [rule for rule in record.available_rules if rule not in (averaging.rule, *_ON_REQUEST)]
    pairs = _labelled(methods)
    rivals: dict[str, Rival] = {AVERAGING: partial(_by_weights, averaging)}
    for label, method in pairs:
        if not isinstance(method, str):
            if isinstance(record.recipe.loss, LogScore):
                raise UnavailableError(f"{label!r} predicts no distribution, so it has no log score to compare.")
            rivals[label] = partial(_by_learner, read_learner(record, label, method, seed))
        elif method == FULL:
            rivals[label] = partial(by_one_model, _full_model(record))
        else:
            if record.study.why_no_criteria() or record.study.dispersion() is not None:
                record.check_rule(method)
            choose(method, [*record.available_rules, FULL], "method")
            rivals[label] = partial(_by_weights, Procedure(record.recipe, method, {}))
    return rivals


def _labelled(methods: Methods) -> list[tuple[str, Any]]:
    if isinstance(methods, str) or hasattr(methods, "fit") or not isinstance(methods, Iterable):
        methods = [methods]
    pairs = [
        method
        if isinstance(method, tuple) and len(method) == 2
        else (method if isinstance(method, str) else learner_name(method), method)
        for method in (methods.items() if isinstance(methods, Mapping) else methods)
    ]
    if AVERAGING in (labels := unique_labels(str(label) for label, _ in pairs)):
        raise InputError(f"{AVERAGING!r} is always compared, and labels the average itself. Leave it out of `methods`.")
    return [(label, method) for label, (_, method) in zip(labels, pairs)]


def _full_model(record: FittedAverage) -> Candidate:
    """The encompassing model at the first of its levels, so that no test row helps to choose it."""
    widest = record.study.widest(record.matrix.scored, np.isfinite(record.matrix.candidate_criteria).astype(float))
    try:
        if not widest.variants:
            raise FitFailed(widest.failure)
        return fit_of(record, min(widest.variants, key=lambda model: model.levels)).candidate
    except FitFailed as failure:
        raise UnavailableError(f"There is no full model to compare with: {failure}.") from None
