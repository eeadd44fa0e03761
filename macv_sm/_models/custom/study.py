"""The study behind ``average``: models that the user built."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from macv_sm import losses
from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.rows import Rows
from macv_sm._inputs.expressions import names_in
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source
from macv_sm._inputs.response import refuse_constant
from macv_sm._models.custom.adapter import ModelEquation
from macv_sm._models.custom.estimator import Equations, NewRows, has_scores
from macv_sm._models.custom.new_rows import formula_codes, predictor
from macv_sm._study.study import Study
from macv_sm._support import Array, listing, same_columns
from macv_sm._weights.resolve import deviance_of
from macv_sm.exceptions import InputTypeError, UnavailableError


class GenericStudy(Study):
    """``settings['models']`` maps labels to the user's equations, or to descriptions of statsmodels models."""

    kind, title = "models", "Model Averaging"
    estimator: Equations

    def __init__(self, source: Source, options: Options, settings: dict[str, Any]) -> None:
        models = settings["models"]
        self.sample = source(
            [code for own in models.values() if isinstance(own, dict) for code in formula_codes(own["formula"])]
        )
        self.options, self.settings, self.response_name = options, settings, settings["response_name"]
        self.variant_names = list(models)
        equations = tuple(
            ModelEquation(**own, index=self.sample.index) if isinstance(own, dict) else own for own in models.values()
        )
        y, order = np.asarray(equations[0].endog, dtype=float), self.sample.order
        refuse_constant(y, self.response_name)
        rows = Rows(y[order], np.zeros((len(y), 0)), self.sample.units.codes[order], np.zeros(0))
        self.no_params_because = _incomparable(equations)
        own_names = [_param_names(equation) for equation in equations]
        names = list(dict.fromkeys(name for own in own_names for name in own))
        self.candidates = [
            Candidate((), tuple(map(names.index, own)), variant) for variant, own in enumerate(own_names)
        ]
        self.estimator = Equations(rows, equations, order, names, self.sample.grouped)
        defaults = {_own_loss(equation) for equation in equations}
        self.default_loss = defaults.pop() if len(defaults) == 1 else _common_loss(defaults)
        self.continuous = not isinstance(self.default_loss, losses.BinomialDeviance | losses.PoissonDeviance)

    def candidate_plan(self) -> tuple[list[Candidate] | None, Any, str]:
        return self.candidates, None, "listed"

    def describe(self, candidates: Sequence[Candidate]) -> dict[str, list[Any]]:
        equations = [self.estimator.equations[candidate.variant] for candidate in candidates]
        return {
            "label": [self.variant_names[candidate.variant] for candidate in candidates],
            "formula": [getattr(equation, "formula", None) for equation in equations],
            "model": [getattr(equation, "model_class", type(equation)).__name__ for equation in equations],
        }

    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        terms = [at for at, name in enumerate(self.param_names) if name not in ("Intercept", "const")]
        return [self.param_names[at] for at in terms], np.array([np.isin(terms, own.columns) for own in candidates])

    @property
    def param_names(self) -> list[str]:
        return self.estimator.names

    def setup(self) -> list[tuple[str, str]]:
        kinds = list(dict.fromkeys(self.describe(self.candidates)["model"]))
        subjects = [("No. subjects", f"{len(self.unit_labels):,}")] if self.sample.grouped else []
        return [("Models", ", ".join(kinds) if len(kinds) < 3 else f"{len(kinds)} kinds"), *subjects]

    def notes(self) -> list[str]:
        refitted = [name for name, own in zip(self.variant_names, self.estimator.equations) if not has_scores(own)]
        if not refitted or self.options.cv != "seal":
            return []
        return [f"These have no per-row scores, and were refitted exactly: {listing(refitted)}."]

    def for_new_rows(self, newdata: Any, extras: dict[str, Any]) -> tuple[Estimator, pd.Index]:
        equations = self.estimator.equations
        for name in extras.keys() - {name for own in equations for name in getattr(own, "prediction_keywords", ())}:
            raise InputTypeError(f"No model was built with `{name}`, so predictions cannot use one.")

        @functools.cache
        def predictors(variant: int) -> Any:
            return predictor(equations[variant], newdata, extras, self.sample, self.variant_names[variant])

        size = len(pd.DataFrame(newdata)) if isinstance(newdata, dict) else len(newdata)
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
                    {name: pd.Series(own) for name, own in zip(equation.exog_names, equation.exog.T) if np.ptp(own)}
                )
        return pd.DataFrame(columns)

    def variables(self) -> dict[str, tuple[pd.Series, bool]]:
        codes = [code for own in self.estimator.equations for code in formula_codes(getattr(own, "formula", None))]
        declared = {name for code in codes if code.startswith("C(") for name in names_in(code)[0]}
        return {
            name: (values, name in declared or values.dtype.kind not in "iuf") for name, values in self._data().items()
        }

    def with_variable(self, name: str, values: pd.Series, *, discrete: bool) -> Estimator:
        frame = self._data().assign(**{name: values}).iloc[self.order]

        @functools.cache
        def predictors(variant: int) -> Any:
            equation = self.estimator.equations[variant]
            extras = {key: own[self.order] for key, own in equation.prediction_keywords.items()}
            return predictor(equation, frame, extras, self.sample, self.variant_names[variant])

        return NewRows(self.estimator.rows, predictors)

    def results_of(self, candidate: Candidate, coef: Array) -> Any:
        equation, params = self.estimator.equations[candidate.variant], coef[list(candidate.columns)]
        if not isinstance(equation, ModelEquation):
            return self._equation_results(candidate, coef)
        model = equation.build(labelled=True)
        if equation.formula is not None:
            _restore_formula(model, equation, self.sample)
        robust = self.robust_keywords("HC0") if equation.has_scores else {}
        if "cov_kwds" in robust:  # this model keeps the caller's row order
            robust["cov_kwds"] = {"groups": self.sample.units.codes}
        return equation.results(model, params, **robust)

    def _equation_results(self, candidate: Candidate, coef: Array) -> Any:
        from statsmodels.base.model import LikelihoodModelResults

        columns = list(candidate.columns)
        names = [self.param_names[at] for at in columns]
        covariance = pd.DataFrame(self.estimator.covariance(candidate, coef)[np.ix_(columns, columns)], names, names)
        return LikelihoodModelResults(
            self.estimator.equations[candidate.variant], pd.Series(coef[columns], names), covariance
        )


def _restore_formula(model: Any, equation: ModelEquation, sample: Any) -> None:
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


def _incomparable(equations: Sequence[Any]) -> str:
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


def _own_loss(equation: Any) -> Any:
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


def _common_loss(defaults: set[Any]) -> Any:
    counts = all(isinstance(loss, losses.PoissonDeviance | losses.NegativeBinomialDeviance) for loss in defaults)
    return losses.PoissonDeviance() if counts else losses.Squared()
