"""The GLM study: its penalties and statsmodels results."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._checks import as_list, in_range
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.information import Dispersion
from macv_sm._core.leave_out import Scored
from macv_sm._families.criteria import can_be_overdispersed, distribution_of, why_no_likelihood, why_not_counts
from macv_sm._families.estimator import GlmEstimator
from macv_sm._families.families import Family, negative_binomial, range_of_mean, read_family
from macv_sm._families.negative_binomial.estimator import OverdispersedCounts
from macv_sm._families.study import FamilyStudy
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.formula.scope import PenalisedSpline
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared, Source, prepare
from macv_sm._inputs.sample.redundant import without_emptied
from macv_sm._study.report_text import ReportText, robust_name
from macv_sm._study.statsmodels_model import WITHOUT_A_STEP, with_covariance
from macv_sm._study.study import Settings
from macv_sm._study.widest import widest_terms
from macv_sm._support import Array
from macv_sm._types import FamilyOption, Model, Results
from macv_sm.exceptions import FormulaError, InputError


@dataclass(frozen=True)
class GlmSettings:
    formula: str
    family: FamilyOption
    penalties: float | Iterable[float] | None


class LikelihoodStudy(FamilyStudy[Settings]):
    """A GLM, with or without absorbed effects. It knows whether its sample has information criteria."""

    @property
    def trials(self) -> Array | None:
        """Those of a response 'successes + failures', in the order of the rows."""
        trials = self.prepared.response.trials
        return None if trials is None else trials[self.order]

    def why_no_criteria(self) -> str:
        if self.shared_alpha is not None:  # the family is the Poisson where that alpha is 0
            return why_not_counts("NegativeBinomial", self.prepared.rows)
        return why_no_likelihood(self.family.build(), self.prepared.rows, self.trials)

    def with_all_terms(self) -> Candidate:
        """Return the encompassing model as it is before any fit, so that a subsample can fit it for itself."""
        space = self.prepared.space
        subsets = self.prepared.subsets or [tuple(sorted({*space.kept, *space.optional}))]
        return widest_terms(space, self.prepared.design, subsets)[0]

    def model_for_dispersion(self) -> Candidate | None:
        """Return the encompassing model, if the response can be overdispersed under this family."""
        name = self.family.name if self.family.source is None else distribution_of(self.family.source)
        is_needed = self.shared_alpha is None and can_be_overdispersed(name, self.prepared.rows.y)
        return self.with_all_terms() if is_needed else None

    def dispersion(self) -> Dispersion | None:
        return self.estimator.dispersion if isinstance(self.estimator, GlmEstimator) else None


def prepare_glm(family: Family, formula: str, source: Source, options: Options, **keywords: Any) -> Prepared:
    allow_trials, ends = family.name == "Binomial", range_of_mean(family.name)
    return prepare(parse(formula), source, options, allow_trials=allow_trials, ends=ends, **keywords)


class GlmStudy(LikelihoodStudy[GlmSettings]):
    kind, title = "glm", "GLM Model Averaging"
    takes_path = True
    settings_class = GlmSettings
    use_of_alpha = "Each candidate estimates its own, and the default loss is the deviance at this one."
    estimator: GlmEstimator

    def __init__(self, source: Source, options: Options, settings: GlmSettings) -> None:
        family = read_family(settings.family)
        given = settings.penalties
        penalties = (
            []
            if given is None
            else [in_range(p, "penalties", 0, np.inf, closed=True) for p in as_list(given, "penalties")]
        )
        prepared = without_emptied(prepare_glm(family, settings.formula, source, options, penalised=True))
        self.adopt(
            prepared, options, GlmSettings(settings.formula, family.source or settings.family, penalties or None)
        )
        roughness = self._roughness()
        if family.estimates_alpha:
            _refuse_for_nb2(options, is_penalised=roughness is not None)
        self.adopt_family(family)
        if roughness is None and penalties:
            raise InputError("`penalties` needs a penalised spline in the formula, such as ps(x, df=10).")
        if roughness is not None:
            penalties = penalties or self._default_penalties(roughness)
        self.estimator = (OverdispersedCounts if family.estimates_alpha else GlmEstimator)(
            prepared.rows,
            self.family,
            self.via_statsmodels,
            self.sample.grouped,
            roughness,
            tuple(penalties),
            trials=self.trials,
            find_alpha=self.find_alpha,
            encompassing=self.model_for_dispersion(),
        )

    def report_text(self) -> ReportText:
        return replace(super().report_text(), covariance_name=robust_name(self.sample, "HC0"))

    def text_on_average(self, scored: Scored, weights: Array) -> ReportText:
        if self.shared_alpha is None:
            return ReportText()
        alphas = scored.fits.stats["alpha"]
        heaviest, held = alphas[np.argmax(weights)], alphas[weights > 0]
        span = f", and {held.min():.4g} to {held.max():.4g} in those with weight" if np.ptp(held) else ""
        return ReportText(notes=[f"Alpha is {heaviest:.4g} in the heaviest candidate{span}."])

    def _splines(self) -> dict[str, tuple[PenalisedSpline, tuple[int, ...]]]:
        splines = {}
        for block, columns in self.prepared.space.places.items():
            for code, _ in block:
                if (spline := self.prepared.design.spline(code)) is not None:
                    if len(block) > 1 or not code.startswith("ps(") or len(columns) != len(spline.penalty):
                        raise FormulaError(f"A penalised spline must be a term by itself, unlike in {code}.")
                    splines[code] = spline, columns
        return splines

    def _roughness(self) -> Array | None:
        if not (splines := self._splines()):
            return None
        roughness = np.zeros((len(self.prepared.design.names),) * 2)
        for spline, columns in splines.values():
            roughness[np.ix_(columns, columns)] = spline.penalty
        return roughness

    def _default_penalties(self, roughness: Array) -> list[float]:
        """Powers of ten around the one at which the penalty and the information have the same trace."""
        rows, model = self.prepared.rows, self.family.rows
        typical, centre, _ = model.start(rows.y)
        weight = model.scoring(np.array([centre]), np.array([typical]))[2][0] ** 2
        weight *= 1 if rows.weights is None else rows.weights.mean()
        smooth = np.diag(roughness) > 0
        middle = round(np.log10(weight * (rows.x[:, smooth] ** 2).sum() / (2 * np.trace(roughness))))
        return [10.0**power for power in range(middle - 1, middle + 5)]

    def _model(self, candidate: Candidate, coef: Array) -> Model:
        from statsmodels.genmod.generalized_linear_model import GLM

        estimator, keywords = self.estimator, self.model_keywords()
        if isinstance(estimator, OverdispersedCounts):
            keywords["family"] = negative_binomial(estimator.alpha_of(candidate, coef)).build()
        weights, trials = self.sample.numbers("weights"), estimator.trials
        keywords["var_weights"] = None if weights is None else weights[self.order]
        model = self.statsmodels_model(GLM, candidate, **keywords)
        if trials is not None:  # what statsmodels makes of 'successes + failures', beside the proportions
            model.n_trials = model.family.n = trials
        return model

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        if self.estimator.is_penalised(candidate.columns):
            return self._additive_results(candidate)
        return self._model(candidate, coef).fit(self.candidate_params(candidate, coef), **self.robust_keywords("HC0"))

    def firth_results_of(self, candidate: Candidate, coef: Array) -> Results:
        if self.estimator.is_penalised(candidate.columns):
            return super().firth_results_of(candidate, coef)
        start, columns = self.candidate_params(candidate, coef), np.ix_(candidate.columns, candidate.columns)
        results = self._model(candidate, coef).fit(start, max_start_irls=0, **WITHOUT_A_STEP)
        return with_covariance(results, self.firth_covariance(candidate, coef)[columns])

    def _additive_results(self, candidate: Candidate) -> Results:
        from statsmodels.gam.generalized_additive_model import GLMGam
        from statsmodels.gam.smooth_basis import BSplines

        rows, index = self.estimator.rows, self.index[self.order]
        splines = {code: entry for code, entry in self._splines().items() if entry[1][0] in candidate.columns}
        smoother = BSplines(
            pd.DataFrame({code: spline.x[self.order] for code, (spline, _) in splines.items()}, index),
            df=[spline.df for spline, _ in splines.values()],
            degree=[spline.degree for spline, _ in splines.values()],
        )
        linear = [column for column in candidate.columns if not self.estimator.is_penalised([column])]
        design = rows.x[:, linear] + self.prepared.design.shift[linear]
        model = GLMGam(
            pd.Series(rows.y, index, name=self.response_name),
            pd.DataFrame(design, index, [self.param_names[column] for column in linear]) if linear else None,
            smoother=smoother,
            alpha=[self.estimator.penalties[candidate.levels[0]]] * len(splines),
            **self.model_keywords(),
        )
        return model.fit(tol=1e-12, weights=rows.weights)


def _refuse_for_nb2(options: Options, is_penalised: bool) -> None:
    fixed = "fix alpha with family=sm.families.NegativeBinomial(alpha=...)"
    if is_penalised:
        raise InputError(
            "family='nb2' does not take ps(): maximum likelihood ignores what a penalised fit spends, and GLMGam "
            f"estimates no alpha. Use bs() or cr(), or {fixed}."
        )
    if options.engine == "statsmodels":
        raise InputError(
            "family='nb2' needs engine='auto': statsmodels' GLM estimates no alpha, and its NegativeBinomial cannot "
            f"reach alpha = 0. Pass such models to average(), or {fixed}."
        )
