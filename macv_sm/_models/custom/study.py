"""The study behind ``average``: models that the user built."""

import contextlib
import functools
import re
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from macv_sm import losses
from macv_sm._checks import in_range
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.information import Dispersion
from macv_sm._core.leave_out import Scored
from macv_sm._core.pipeline import CandidateSet
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.scheme import Folds, Scheme
from macv_sm._engine.estimating.row_models import Link
from macv_sm._engine.quantile_density import thin_tail
from macv_sm._families.families import range_of_mean, ratio_name, read_family
from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source
from macv_sm._inputs.sample.changes import Changed, Offset
from macv_sm._inputs.sample.response import refuse_constant
from macv_sm._inputs.tables import table
from macv_sm._inputs.time.leaks import refuse_own_response
from macv_sm._models.custom.adapter import TRIALS, ZERO_PART, ModelEquation
from macv_sm._models.custom.criteria import default_loss, have_a_dispersion, why_no_criteria
from macv_sm._models.custom.estimator import UserEquations, has_scores
from macv_sm._models.custom.joint_design import JointDesign, NewRows, formula_codes, has_zero_part, new_exog, predictor
from macv_sm._models.custom.parameters import (
    incomparable,
    own_names,
    refuse_different_instruments,
    shared_names,
    term_places,
    unmatched,
)
from macv_sm._models.custom.reading import ModelDescription
from macv_sm._models.custom.rescaling import EquationsInAnyUnits
from macv_sm._models.custom.union import kinds_by_values, kinds_of
from macv_sm._process import quiet
from macv_sm._study.report_text import Description, ReportText
from macv_sm._study.statsmodels_model import WITHOUT_A_STEP, attach_formula, with_covariance
from macv_sm._study.study import Study
from macv_sm._study.widest import Widest
from macv_sm._support import Array, listing
from macv_sm._types import Model, NamedLoss, PerRow, Results, Table
from macv_sm._weights.resolve import deviance_of
from macv_sm.exceptions import InputError, InputTypeError, MacvError, UnavailableError
from macv_sm.protocols import EstimatingEquation

_LEVEL = re.compile(r"\[[^\[\]]*\]$")


@dataclass(frozen=True)
class CustomSettings:
    """``models`` maps labels to the user's equations, or to descriptions of statsmodels models.

    The last two are found from the models, unless a file gives those that its fits used: ``param_names`` has the names
    of a model's parameters by its label, and ``row_weight`` is the weight of every row in the criterion.
    """

    models: dict[str, EstimatingEquation | ModelDescription]
    response_name: str
    param_names: dict[str, list[str]] = field(default_factory=dict)
    row_weight: float | None = None


class CustomStudy(Study[CustomSettings]):
    kind, title = "models", "Model Averaging"
    settings_class = CustomSettings
    estimator: UserEquations

    def __init__(self, source: Source, options: Options, settings: CustomSettings) -> None:
        models = settings.models
        described = [model for model in models.values() if isinstance(model, dict)]
        parts = [*described, *(model["keywords"][ZERO_PART] for model in described if ZERO_PART in model["keywords"])]
        self.sample = source([code for part in parts for code in formula_codes(part["formula"])])
        self.options, self.settings, self.response_name = options, settings, settings.response_name
        equations: tuple[EstimatingEquation, ...] = tuple(
            ModelEquation(**model, index=self.sample.index) if isinstance(model, dict) else model
            for model in models.values()
        )
        y, order = np.asarray(equations[0].endog, dtype=float), self.sample.order
        refuse_constant(y, self.response_name)
        labelled = dict(zip(models, equations))
        self.statsmodels = {label: model for label, model in labelled.items() if isinstance(model, ModelEquation)}
        given = settings.row_weight
        weights = self.common_weights if given is None else np.full(len(y), in_range(given, "row_weight", 0, np.inf))
        are_counts = {model.is_binary for model in self.statsmodels.values() if model.separable} == {False}
        rows = Rows(
            y[order],
            np.zeros((len(y), 0)),
            self.sample.units.codes[order],
            np.zeros(0),
            weights=None if weights is None or (weights == 1).all() else weights[order],
            traits=_traits(equations)[order],
            ends=(0.0, np.inf) if are_counts else (-np.inf, np.inf),
        )
        self.no_params_because = incomparable(equations)
        names_held = [settings.param_names.get(label, held) for label, held in zip(models, shared_names(equations))]
        names = list(dict.fromkeys(name for held in names_held for name in held))
        self.candidates = [
            Candidate((), tuple(map(names.index, held)), (level,)) for level, held in enumerate(names_held)
        ]
        self._unmatched = unmatched(equations)
        self._kinds, unions = (
            (kinds_by_values(equations, self.candidates), ())
            if self._unmatched
            else kinds_of(equations, self.candidates, names)
        )
        grouped = self.sample.grouped
        by_case = (
            not grouped
            and self._count_alike
            and any((model.frequencies != 1).any() for model in self.statsmodels.values())
        )
        left_out, widest = (
            np.ones(len(y)) if by_case else None,
            [model for kind in self._kinds for model in kind.widest],
        )
        encompassing = tuple(widest) if have_a_dispersion(equations) else None
        self.estimator = EquationsInAnyUnits(
            rows, equations, tuple(models), order, names, grouped, unions, left_out, encompassing
        )
        self.default_loss = default_loss(equations)
        self.continuous = not isinstance(self.default_loss, losses.BinomialDeviance | losses.PoissonDeviance)

    @property
    def _weigh_alike(self) -> bool:
        weights = [model.row_weights for model in self.statsmodels.values()]
        return bool(weights) and all(np.allclose(other, weights[0], rtol=1e-9, atol=0) for other in weights)

    @property
    def common_weights(self) -> Array | None:
        """The rows' weights on which all the statsmodels models agree, if there are any."""
        if (first := next(iter(self.statsmodels.values()), None)) is None:
            return None
        return first.row_weights if self._weigh_alike else first.frequencies if self._count_alike else None

    @property
    def _count_alike(self) -> bool:
        """Whether each row stands for the same number of cases in all the models."""
        counts = [model.frequencies for model in self.statsmodels.values()]
        counts += [np.ones(len(self.order))] * (len(counts) < len(self.settings.models))
        return all(np.array_equal(other, counts[0]) for other in counts)

    def _check_frequencies(self, scheme: Scheme) -> None:
        if not self._count_alike:
            raise InputError("The models differ in their freq_weights, and so in their cases. Give them all the same.")
        if isinstance(scheme, Folds) and self.estimator.is_a_table:
            raise InputError(
                "Folds hold whole rows, and in this table of counts a fold would take all the cases of a cell with "
                "it. Leave out cv=: by default one case is left out at a time."
            )

    def check(self, scheme: Scheme) -> None:
        self._check_frequencies(scheme)
        refuse_different_instruments(self.statsmodels)
        for text in dict.fromkeys(model.formula for model in self.statsmodels.values() if model.formula):
            try:
                response, codes = parse(text).response, formula_codes(text)
                for code in (*response, *codes):
                    self.sample.learnt(code)
            except MacvError:  # no term reads the response's columns, or only another engine reads the formula
                continue
            refuse_own_response(response, codes, self.sample)

    def candidate_set(self) -> CandidateSet:
        return CandidateSet(self.candidates, None, "listed")

    def describe(self, candidates: Sequence[Candidate]) -> Description:
        equations = [self.estimator.equation_of(candidate) for candidate in candidates]
        return {
            "label": [self._label(candidate.levels[0]) for candidate in candidates],
            "formula": [getattr(equation, "formula", None) for equation in equations],
            "model": [getattr(equation, "model_class", type(equation)).__name__ for equation in equations],
        }

    def _label(self, level: int) -> str:
        labels, unions = self.estimator.labels, self.estimator.unions
        return labels[level] if level < len(labels) else f"all columns, like {labels[unions[level - len(labels)].base]}"

    @cached_property
    def _term_places(self) -> list[int]:
        pairs = zip(self.estimator.equations, self.candidates)
        places = {candidate.columns[place] for equation, candidate in pairs for place in term_places(equation)}
        return [place for place in sorted(places) if self.param_names[place] not in ("Intercept", "const")]

    @property
    def slope_names(self) -> list[str]:
        return [self.param_names[place] for place in self._term_places]

    @property
    def predicted_name(self) -> str:
        """statsmodels names the successes and the failures of a binomial response, and predicts their proportion."""
        first = next(iter(self.statsmodels.values()), None)
        if first is None or TRIALS not in first.keywords or self.response_name.count(" + ") != 1:
            return self.response_name
        return f"{self.response_name.partition(' + ')[0]} / ({self.response_name})"

    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        terms = self._term_places
        return [self.param_names[column] for column in terms], np.array(
            [np.isin(terms, candidate.columns) for candidate in candidates]
        )

    @property
    def param_names(self) -> list[str]:
        return self.estimator.names

    def widest(self, scored: Scored, weights: Array) -> Widest:
        terms: dict[str, list[int]] = {}
        for column, name in enumerate(self.param_names):
            terms.setdefault(":".join(_LEVEL.sub("", part) for part in name.split(":")) or name, []).append(column)
        weight_of, variants = dict(zip(scored.candidates, weights.tolist())), dict[Candidate, float]()
        for kind in self._kinds:
            if not (total := sum(weight_of.get(member, 0.0) for member in kind.members)):
                continue
            if not kind.widest:
                cause = f", and {self._unmatched}" * bool(self._unmatched)
                return Widest({}, terms, failure=f"No model holds all the others{cause}. Add one with every term.")
            shares = np.array([weight_of.get(candidate, 0.0) for candidate in kind.widest])
            shares = shares if shares.any() else shares + 1
            variants |= {model: share for model, share in zip(kind.widest, total * shares / shares.sum()) if share}
        return Widest(variants, terms)

    def why_no_errors(self, width: int) -> str:
        levels = [model.quantile for model in self.statsmodels.values() if model.quantile is not None]
        return thin_tail(levels[0], len(self.estimator.rows), width) if levels else ""

    def why_no_criteria(self) -> str:
        return why_no_criteria(self.estimator.equations, self.estimator.rows, self.estimator.source)

    def dispersion(self) -> Dispersion | None:
        return self.estimator.dispersion

    @property
    def response_codes(self) -> tuple[str, ...]:
        described = next(iter(self.settings.models.values()))
        if not isinstance(described, dict) or not described["formula"]:
            return super().response_codes
        if self.observed.weights is not None and len(parse(described["formula"]).response) == 1:
            raise UnavailableError("The models have weights, which new rows do not tell. Leave out `newdata`.")
        return parse(described["formula"]).response

    @property
    def mean_range(self) -> tuple[float, float]:
        ranges = {range_of_mean(model.family_and_link[0]) for model in self.statsmodels.values()}
        return ranges.pop() if len(ranges) == 1 and len(self.statsmodels) == len(self.candidates) else (-np.inf, np.inf)

    @property
    def deviance(self) -> NamedLoss:
        """The deviance of the first model's family if all models have one of that kind, or else the default loss."""
        families = [model.keywords.get("family") for model in self.statsmodels.values()]
        is_shared = len({type(family) for family in families}) == 1 and families[0] is not None
        return deviance_of(families[0]) if is_shared else self.default_loss

    @property
    def mean_link(self) -> Link | None:
        """The models' link, if they are all GLMs, or the like, with one link."""
        models = list(self.statsmodels.values())
        links = {_link_of(model) for model in models} if len(models) == len(self.candidates) else set()
        return links.pop() if len(links) == 1 else None

    def report_text(self) -> ReportText:
        models, ratio = list(self.statsmodels.values()), ""
        ratio_columns: set[int] = set()  # a dispersion has no ratio
        if models and not self.no_params_because and (ratio := ratio_name(*models[0].family_and_link)):
            ratio_columns.update(*(c.columns[model.exog_places] for model, c in zip(models, self.candidates)))
        has_quantiles = any(model.quantile is not None for model in models)
        return ReportText(
            setup=self._setup(),
            notes=self._notes(),
            encompassing_note="Each class or link has such a model, and counts by its weight." * (len(self._kinds) > 1),
            spread_name="density-weighted sandwich" if has_quantiles else "jackknife",
            ratio_name=ratio,
            ratio_params=[self.param_names[column] for column in sorted(ratio_columns)],
        )

    def _setup(self) -> list[tuple[str, str]]:
        kinds = list(dict.fromkeys(map(str, self.describe(self.candidates)["model"])))
        subjects = [("No. subjects", f"{len(self.unit_labels):,}")] if self.sample.has_subjects else []
        families = [model.keywords.get("family", "") for model in self.statsmodels.values()]
        alphas = sorted({family.alpha for family in families if hasattr(family, "alpha")})
        fixed = [("Alpha (fixed)", ", ".join(f"{alpha:g}" for alpha in alphas))] if alphas else []
        norms = {
            type(model.keywords["M"]).__name__: None for model in self.statsmodels.values() if "M" in model.keywords
        }
        levels = {f"{model.quantile:g}": None for model in self.statsmodels.values() if model.quantile is not None}
        fixed += [(name, ", ".join(values)) for name, values in (("Norm", norms), ("Quantile", levels)) if values]
        return [("Models", ", ".join(kinds) if len(kinds) < 3 else f"{len(kinds)} kinds"), *fixed, *subjects]

    def _notes(self) -> list[str]:
        refitted = [
            name for name, equation in zip(self.estimator.labels, self.estimator.equations) if not has_scores(equation)
        ]
        notes = []
        if refitted and self.options.asks_for_seal:
            notes.append(f"These have no per-row scores, and were refitted exactly: {listing(refitted)}.")
        if (cases := self.estimator.frequencies) is not None:
            notes.append(f"By freq_weights the rows stand for {cases.sum():,.0f} cases, which are the units.")
        if self.statsmodels and not self._weigh_alike:
            notes.append("The models weight their rows differently, so the criterion counts every row once.")
        elif self.estimator.rows.weights is not None:
            notes.append("The criterion counts each row by the models' weights and trials.")
        if any(model.model_class.__name__ == "MixedLM" for model in self.statsmodels.values()):
            notes.append("As in MixedLM's params, each Var and Cov is a ratio to the residual variance.")
        return notes

    def _at_level(
        self, level: int, exog_of: Callable[[str], Array]
    ) -> tuple[EstimatingEquation, str, Callable[[], Array]]:
        """A model, its label, and what builds its columns from those of the user's models."""
        labels = self.estimator.labels
        if level >= len(labels):
            union = self.estimator.unions[level - len(labels)]
            return union.equation, labels[union.base], lambda: union.exog(lambda source: exog_of(labels[source]))
        return self.estimator.equations[level], labels[level], lambda: exog_of(labels[level])

    def for_new_rows(self, newdata: Table, extras: PerRow) -> tuple[Estimator, pd.Index]:
        equations = self.estimator.equations
        for name in extras.keys() - {
            name for equation in equations for name in getattr(equation, "prediction_keywords", ())
        }:
            raise InputTypeError(f"No model was built with `{name}`, so predictions cannot use one.")

        @functools.cache
        def exog_of(label: str) -> Array:
            return new_exog(self.statsmodels[label], newdata, self.sample, label)

        @functools.cache
        def predictors(level: int) -> Callable[[Array], Array]:
            equation, label, exog = self._at_level(level, exog_of)
            return predictor(equation, newdata, extras, label, exog)

        is_table = isinstance(newdata, pd.DataFrame | Mapping) or (isinstance(newdata, pd.Series) and self.statsmodels)
        labels = (
            table.as_frame(newdata, "newdata").index.copy() if is_table else pd.RangeIndex(len(cast(Sized, newdata)))
        )
        size = len(labels)
        rows = Rows(np.full(size, np.nan), np.zeros((size, 0)), np.arange(size), np.zeros(0))
        return NewRows(rows, predictors), labels

    @cached_property
    def _joint_design(self) -> JointDesign:
        unnamed = [model for model in self.statsmodels.values() if not (model.formula or model.exog_names)]
        if unnamed or len(self.statsmodels) < len(self.candidates):
            raise UnavailableError("Varying a variable needs statsmodels models with formulas or named columns.")
        return JointDesign(self.statsmodels, self.sample, zero_parts=True)

    def explanatory_design(self) -> Design:
        return self._joint_design.design

    def offsets(self) -> list[Offset]:
        return [offset for model in self.statsmodels.values() for offset in _offsets(model)]

    def with_change(self, changed: Changed) -> Estimator:
        joint = self._joint_design

        @functools.cache
        def predictors(level: int) -> Callable[[Array], Array]:
            model, label, exog_of = self._at_level(level, lambda label: joint.exog(label, changed.full_design))
            assert isinstance(model, ModelEquation)
            keywords = dict(model.prediction_keywords)
            keywords |= {offset.kind: offset.moved(changed, joint.design) for offset in _offsets(model)}
            if has_zero_part(model):
                keywords["exog_infl"] = joint.exog(label, changed.full_design, "exog_infl")
            exog, keywords = (exog_of()[self.order], {k: v[self.order] for k, v in keywords.items()})
            return lambda params: model.predict_from(params, exog, keywords)

        return NewRows(self.estimator.rows, predictors)

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        equation, params = self.estimator.equation_of(candidate), coef[list(candidate.columns)]
        if not isinstance(equation, ModelEquation):
            return self._equation_results(candidate, coef)
        model = self._labelled_model(equation)
        robust = self.robust_keywords("HC0") if equation.has_scores else {}
        if "cov_kwds" in robust:  # this model keeps the caller's row order
            robust["cov_kwds"] = {"groups": self.sample.units.codes}
        return equation.results(model, params, **robust)

    def firth_results_of(self, candidate: Candidate, coef: Array) -> Results:
        equation, columns = cast(ModelEquation, self.estimator.equation_of(candidate)), list(candidate.columns)
        if equation.is_a("GEE"):  # its fit always takes a step
            return super().firth_results_of(candidate, coef)
        at_once = WITHOUT_A_STEP | ({"max_start_irls": 0} if equation.is_glm else {})
        results = replace(equation, fit_kwargs={}).results(self._labelled_model(equation), coef[columns], **at_once)
        return with_covariance(results, self.firth_covariance(candidate, coef)[np.ix_(columns, columns)])

    def _labelled_model(self, equation: ModelEquation) -> Model:
        model = equation.build(labelled=True)
        if equation.formula is not None and formula_codes(equation.formula):  # loading vets only what we can read
            attach_formula(model, equation.formula, self.sample, equation.exog)
        return model

    def _equation_results(self, candidate: Candidate, coef: Array) -> Results:
        from statsmodels.base.model import LikelihoodModelResults

        columns = list(candidate.columns)
        names = [self.param_names[column] for column in columns]
        covariance = pd.DataFrame(self.estimator.covariance(candidate, coef)[np.ix_(columns, columns)], names, names)
        return LikelihoodModelResults(
            self.estimator.equation_of(candidate), pd.Series(coef[columns], names), covariance
        )


def _link_of(model: ModelEquation) -> Link | None:
    """Return the model's link, or None where the range of the mean gives the scale, as for counts."""
    family = read_family(model.whole.family) if model.is_a("GLM") else model.separable if model.is_binary else None
    return None if family is None or family.rows.link.name == "other" else family.rows.link


def _offsets(model: ModelEquation) -> list[Offset]:
    return [Offset(name, values) for name, values in model.prediction_keywords.items() if values.ndim == 1]


def _traits(equations: Sequence[EstimatingEquation]) -> Array:
    """What tells rows with one response apart: the models' columns, or the predictions of the user's own equation."""
    parts: dict[bytes, Array] = {}
    for equation in equations:
        if isinstance(equation, ModelEquation):
            by_row = [v for k, v in equation.keywords.items() if equation.by_row(v) and k != "groups"]
            arrays = [equation.exog, *(values for values in by_row if values.dtype.kind in "biuf")]
        else:
            arrays = _probed(equation)
        for column in np.column_stack([equation.endog, *arrays]).T:
            parts.setdefault(column.tobytes(), column)
    return np.column_stack(list(parts.values()))


def _probed(equation: EstimatingEquation) -> list[Array]:
    """Return the equation's predictions at parameters none of which is 0, so that every column affects them.

    If it cannot give them the list is empty, and fitting reports the fault.
    """
    point, rows = 1e-3 / np.sqrt(np.pi + np.arange(len(own_names(equation)))), np.arange(len(equation.endog))
    with contextlib.suppress(Exception), quiet():
        return [np.nan_to_num(np.asarray(equation.predict(point, rows), dtype=float)).reshape(len(rows))]
    return []
