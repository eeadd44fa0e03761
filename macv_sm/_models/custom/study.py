"""The study behind ``average``: models that the user built."""

import functools
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from macv_sm import losses
from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.pipeline import CandidateSet
from macv_sm._core.rows import Rows
from macv_sm._inputs.expressions import names_in
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source
from macv_sm._inputs.response import refuse_constant
from macv_sm._inputs.sample import Sample
from macv_sm._models.custom.adapter import ModelDescription, ModelEquation
from macv_sm._models.custom.estimator import Equations, NewRows, has_scores
from macv_sm._models.custom.new_rows import formula_codes, predictor
from macv_sm._study.labels import Description
from macv_sm._study.study import Study
from macv_sm._support import Array, listing, same_columns
from macv_sm._types import NamedLoss, PerRow, Table
from macv_sm._weights.resolve import deviance_of
from macv_sm.exceptions import InputTypeError, UnavailableError
from macv_sm.protocols import EstimatingEquation

if TYPE_CHECKING:
    from statsmodels.base.model import Model, Results


@dataclass(frozen=True)
class CustomSettings:
    """``models`` maps labels to the user's equations, or to descriptions of statsmodels models."""

    models: dict[str, EstimatingEquation | ModelDescription]
    response_name: str


class CustomStudy(Study[CustomSettings]):
    kind, title = "models", "Model Averaging"
    settings_class = CustomSettings
    estimator: Equations

    def __init__(self, source: Source, options: Options, settings: CustomSettings) -> None:
        models = settings.models
        self.sample = source(
            [code for model in models.values() if isinstance(model, dict) for code in formula_codes(model["formula"])]
        )
        self.options, self.settings, self.response_name = options, settings, settings.response_name
        equations: tuple[EstimatingEquation, ...] = tuple(
            ModelEquation(**model, index=self.sample.index) if isinstance(model, dict) else model
            for model in models.values()
        )
        y, order = np.asarray(equations[0].endog, dtype=float), self.sample.order
        refuse_constant(y, self.response_name)
        rows = Rows(y[order], np.zeros((len(y), 0)), self.sample.units.codes[order], np.zeros(0))
        self.no_params_because = _incomparable(equations)
        names_held = [_param_names(equation) for equation in equations]
        names = list(dict.fromkeys(name for held in names_held for name in held))
        self.candidates = [
            Candidate((), tuple(map(names.index, held)), (level,)) for level, held in enumerate(names_held)
        ]
        self.estimator = Equations(rows, equations, tuple(models), order, names, self.sample.grouped)
        defaults = {_default_loss(equation) for equation in equations}
        self.default_loss = defaults.pop() if len(defaults) == 1 else _common_loss(defaults)
        self.continuous = not isinstance(self.default_loss, losses.BinomialDeviance | losses.PoissonDeviance)

    def candidate_set(self) -> CandidateSet:
        return CandidateSet(self.candidates, None, "listed")

    def describe(self, candidates: Sequence[Candidate]) -> Description:
        equations = [self.estimator.equation_of(candidate) for candidate in candidates]
        return {
            "label": [self.estimator.labels[candidate.levels[0]] for candidate in candidates],
            "formula": [getattr(equation, "formula", None) for equation in equations],
            "model": [getattr(equation, "model_class", type(equation)).__name__ for equation in equations],
        }

    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        terms = [column for column, name in enumerate(self.param_names) if name not in ("Intercept", "const")]
        return [self.param_names[column] for column in terms], np.array(
            [np.isin(terms, candidate.columns) for candidate in candidates]
        )

    @property
    def param_names(self) -> list[str]:
        return self.estimator.names

    def setup(self) -> list[tuple[str, str]]:
        kinds = list(dict.fromkeys(map(str, self.describe(self.candidates)["model"])))
        subjects = [("No. subjects", f"{len(self.unit_labels):,}")] if self.sample.grouped else []
        return [("Models", ", ".join(kinds) if len(kinds) < 3 else f"{len(kinds)} kinds"), *subjects]

    def notes(self) -> list[str]:
        refitted = [
            name for name, equation in zip(self.estimator.labels, self.estimator.equations) if not has_scores(equation)
        ]
        if not refitted or not self.options.asks_for_seal:
            return []
        return [f"These have no per-row scores, and were refitted exactly: {listing(refitted)}."]

    def for_new_rows(self, newdata: Table, extras: PerRow) -> tuple[Estimator, pd.Index]:
        equations = self.estimator.equations
        for name in extras.keys() - {
            name for equation in equations for name in getattr(equation, "prediction_keywords", ())
        }:
            raise InputTypeError(f"No model was built with `{name}`, so predictions cannot use one.")

        @functools.cache
        def predictors(level: int) -> Callable[[Array], Array]:
            return predictor(equations[level], newdata, extras, self.sample, self.estimator.labels[level])

        size = len(pd.DataFrame(newdata) if isinstance(newdata, dict) else cast(Sized, newdata))
        rows = Rows(np.full(size, np.nan), np.zeros((size, 0)), np.arange(size), np.zeros(0))
        return NewRows(rows, predictors), newdata.index.copy() if isinstance(newdata, pd.DataFrame) else pd.RangeIndex(
            size
        )

    def _data(self) -> pd.DataFrame:
        """The explanatory variables, in the caller's order."""
        columns = dict(self.sample.columns)
        for equation in self.estimator.equations:
            if not isinstance(equation, ModelEquation) or not (equation.formula or equation.exog_names):
                raise UnavailableError("Varying a variable needs statsmodels models with formulas or named columns.")
            if equation.formula is None:
                columns.update(
                    {
                        name: pd.Series(values)
                        for name, values in zip(equation.exog_names, equation.exog.T)
                        if np.ptp(values)
                    }
                )
        return pd.DataFrame(columns)

    def variables(self) -> dict[str, tuple[pd.Series, bool]]:
        codes = [
            code for equation in self.estimator.equations for code in formula_codes(getattr(equation, "formula", None))
        ]
        declared = {name for code in codes if code.startswith("C(") for name in names_in(code)[0]}
        return {
            name: (values, name in declared or values.dtype.kind not in "iuf") for name, values in self._data().items()
        }

    def with_variable(self, name: str, values: pd.Series, *, discrete: bool) -> Estimator:
        frame = self._data().assign(**{name: values}).iloc[self.order]

        @functools.cache
        def predictors(level: int) -> Callable[[Array], Array]:
            equation = self.estimator.equations[level]
            extras = {key: values[self.order] for key, values in getattr(equation, "prediction_keywords", {}).items()}
            return predictor(equation, frame, extras, self.sample, self.estimator.labels[level])

        return NewRows(self.estimator.rows, predictors)

    def results_of(self, candidate: Candidate, coef: Array) -> "Results":
        equation, params = self.estimator.equation_of(candidate), coef[list(candidate.columns)]
        if not isinstance(equation, ModelEquation):
            return self._equation_results(candidate, coef)
        model = equation.build(labelled=True)
        if equation.formula is not None:
            _restore_formula(model, equation, self.sample)
        robust = self.robust_keywords("HC0") if equation.has_scores else {}
        if "cov_kwds" in robust:  # this model keeps the caller's row order
            robust["cov_kwds"] = {"groups": self.sample.units.codes}
        return equation.results(model, params, **robust)

    def _equation_results(self, candidate: Candidate, coef: Array) -> "Results":
        from statsmodels.base.model import LikelihoodModelResults

        columns = list(candidate.columns)
        names = [self.param_names[column] for column in columns]
        covariance = pd.DataFrame(self.estimator.covariance(candidate, coef)[np.ix_(columns, columns)], names, names)
        return LikelihoodModelResults(
            self.estimator.equation_of(candidate), pd.Series(coef[columns], names), covariance
        )


def _restore_formula(model: "Model", equation: ModelEquation, sample: Sample) -> None:
    """Let the rebuilt model's results predict from a table, as the user's would."""
    import patsy

    try:
        scope = patsy.EvalEnvironment([{"np": np, **sample.namespace}])
        right = patsy.ModelDesc([], patsy.ModelDesc.from_formula(equation.formula).rhs_termlist)
        design = patsy.dmatrix(right, sample.frame(), scope)
    except patsy.PatsyError:
        return
    if same_columns(np.asarray(design), equation.exog):
        model.formula = model.data.formula = equation.formula
        model.data.design_info = model.data.model_spec = design.design_info


def _param_names(equation: Any) -> list[str]:
    if hasattr(equation, "param_names"):
        return [str(name) for name in equation.param_names]
    start = equation.start_params if hasattr(equation, "start_params") else equation.fit(np.arange(len(equation.endog)))
    return [f"param_{k}" for k in range(len(start))]


def _incomparable(equations: Sequence[EstimatingEquation]) -> str:
    """Why coefficients of the same name do not mean the same in all candidates, or ''."""
    if len(equations) == 1:
        return ""
    if len({getattr(equation, "meaning", type(equation)) for equation in equations}) > 1:
        return "the candidates differ in kind or in link, so their parameters differ in meaning"
    if not all(hasattr(equation, "param_names") for equation in equations):
        return "some candidates have no param_names to match their parameters by"
    seen: dict[str, Array] = {}
    for equation in equations:
        if isinstance(equation, ModelEquation):
            for name, values in zip(equation.exog_names or equation.param_names, equation.exog.T):
                if not np.array_equal(seen.setdefault(name, values), values):
                    return f"the column {name!r} holds different values in different candidates"
    return ""


def _default_loss(equation: EstimatingEquation) -> NamedLoss:
    if not isinstance(equation, ModelEquation):
        return losses.Squared()
    ancestors = {cls.__name__ for cls in equation.model_class.__mro__}
    if (family := equation.keywords.get("family")) is not None:
        loss = deviance_of(family)
        return loss if loss.convex or type(loss).__module__ == losses.__name__ else losses.Squared()
    if "BinaryModel" in ancestors:
        return losses.BinomialDeviance()
    if "QuantReg" in ancestors:
        return losses.Check(equation.fit_kwargs.get("q", 0.5))
    return losses.PoissonDeviance() if "CountModel" in ancestors else losses.Squared()


def _common_loss(defaults: set[NamedLoss]) -> NamedLoss:
    counts = all(isinstance(loss, losses.PoissonDeviance | losses.NegativeBinomialDeviance) for loss in defaults)
    return losses.PoissonDeviance() if counts else losses.Squared()
