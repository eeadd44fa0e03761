"""The study of a GLM with absorbed effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from macv_sm._checks import in_range
from macv_sm._core.bases import added_span
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.refits import fit_at_full_rank
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.fits import DIVERGED, FitFailed, Fits
from macv_sm._engine.absorbed.estimator import AbsorbedLeastSquares
from macv_sm._engine.absorbed.generalised import AbsorbedGlm
from macv_sm._engine.absorbed.projection import Projection
from macv_sm._families.absorbed import AbsorbedStudy, prepare_absorbed
from macv_sm._families.criteria import sampling_weights
from macv_sm._families.estimator import GlmEstimator
from macv_sm._families.families import negative_binomial, read_family
from macv_sm._families.negative_binomial.estimator import SharedAlpha
from macv_sm._families.negative_binomial.likelihood import ml_alpha
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared, Source
from macv_sm._inputs.sample.absorbed import read_absorb
from macv_sm._inputs.sample.redundant import without_emptied
from macv_sm._models.glm.study import GlmStudy, LikelihoodStudy, prepare_glm
from macv_sm._process import one_blas_thread, quiet
from macv_sm._study.statsmodels_model import WITHOUT_A_STEP
from macv_sm._support import Array
from macv_sm._types import FamilyOption, Results
from macv_sm.exceptions import FitError

_MOST_ALTERNATIONS = 100


@dataclass(frozen=True)
class AbsorbedGlmSettings:
    """``alpha`` is that of family='nb2', once it has been estimated. The effects depend on it, so a file keeps it."""

    formula: str
    family: FamilyOption
    absorb: list[str]
    alpha: float | None = None


@dataclass(frozen=True, kw_only=True)
class AbsorbedGlmEstimator(AbsorbedGlm, GlmEstimator):
    """It has a GLM's information criteria."""

    takes_firth = False
    gradient = None  # type: ignore[assignment]  # its effects move with the slopes, so a GLM's would be wrong

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        fits = super().fit(candidates, leave_out)
        if self.find_alpha is not None:
            fits.record("alpha", np.flatnonzero(fits.good), self.family.alpha)
        return fits

    def at_alpha(self, alpha: float) -> Self:
        family = negative_binomial(alpha)
        return replace(self, family=family, effects=replace(self.effects, model=family.rows))

    def _degrees_of_freedom(self, candidate: Candidate, coef: Array) -> float:
        return len(candidate.columns) + self.effects.informative.layout.rank

    def _at_maximum(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> tuple[Self, Array]:
        """Only the uncorrected fits are at the maximum, and a row that its effect fits with certainty adds nothing."""
        if self.corrections:
            coef = np.array([self.uncorrected.refit(candidate, coef[0], None) for candidate in candidates])
        kept = self.effects.informative.kept
        return self if kept.all() else self.take(np.flatnonzero(kept)), coef


def adjusted_alpha(model: Candidate, estimator: AbsorbedGlmEstimator) -> float:
    """By Cox and Reid's adjusted likelihood, which allows for the effects and slopes that the means have used up.

    The means and alpha are fitted in turn. They are orthogonal, so that is quick. It may raise ``FitFailed``.
    """
    alpha = 0.0
    for _ in range(_MOST_ALTERNATIONS):
        estimator = estimator.uncorrected.at_alpha(alpha)
        model, fits = fit_at_full_rank(estimator, model)
        coef, found = fits.coef, estimator.effects.informative
        mean, weights = estimator.predict([model], coef)[0, found.kept], sampling_weights(found.rows)
        x = added_span(estimator.varying.x[:, list(model.columns)])
        leverage = Projection(found.layout, weights * mean / (1 + alpha * mean), x).leverages()
        counts = 1 if found.rows.counts is None else found.rows.counts  # a level that is drawn twice has two effects
        last, alpha = alpha, ml_alpha(found.rows.y, mean, weights, counts * leverage)
        if abs(alpha - last) <= 1e-9 * alpha:
            return alpha
    raise FitFailed(DIVERGED)


class AbsorbedGlmStudy(AbsorbedStudy[AbsorbedGlmSettings], LikelihoodStudy[AbsorbedGlmSettings]):
    kind, title = "glm_absorbed", GlmStudy.title
    settings_class = AbsorbedGlmSettings
    estimate_of_alpha = "Cox and Reid estimate"
    use_of_alpha = "Beside absorbed effects all candidates share it."

    def __init__(self, source: Source, options: Options, settings: AbsorbedGlmSettings) -> None:
        given = read_family(settings.family)
        family = negative_binomial(0.0) if given.estimates_alpha else given

        def read(source: Source, without: Array | None) -> Prepared:
            absorb = read_absorb(settings.absorb)
            prepared = prepare_glm(family, settings.formula, source, options, absorb=absorb, without=without)
            family.check_response(prepared.response.values, prepared.response.name)
            return without_emptied(prepared)

        is_least_squares = family.name == "Gaussian" and family.is_linear
        prepared, effects = prepare_absorbed(read, source, options, None if is_least_squares else family.rows)
        self.adopt(prepared, options, replace(settings, family=given.source or settings.family))
        self.adopt_family(family)
        if is_least_squares:
            self.adopt_estimator(AbsorbedLeastSquares(prepared.rows, effects=effects))
            return
        estimator = AbsorbedGlmEstimator(
            prepared.rows,
            self.family,
            False,
            self.sample.grouped,
            trials=self.trials,
            effects=effects,
            encompassing=None if given.estimates_alpha else self.model_for_dispersion(),
        )
        self.adopt_estimator(self._with_alpha(estimator) if given.estimates_alpha else estimator)

    def _with_alpha(self, estimator: AbsorbedGlmEstimator) -> AbsorbedGlmEstimator:
        """That of the encompassing model, which the study takes too."""
        alpha, find = self.settings.alpha, partial(adjusted_alpha, self.with_all_terms())
        try:
            with one_blas_thread(), quiet():
                alpha = find(estimator) if alpha is None else in_range(alpha, "alpha", 0, np.inf, closed=True)
        except FitFailed as failure:
            raise FitError(
                f"family='nb2' takes alpha from the model with all terms, but {failure}. Use fewer terms, or "
                "family='poisson'."
            ) from None
        self.adopt_family(negative_binomial(alpha))
        self.shared_alpha, self.settings = SharedAlpha(alpha, find), replace(self.settings, alpha=alpha)
        return replace(estimator.at_alpha(alpha), find_alpha=find)

    def is_exact(self) -> bool:
        return self.estimator.effects.model is None

    def partialled_results(self, exog: pd.DataFrame, coef: Array, candidate: Candidate) -> Results:
        """The offset has the effects, and all that was partialled out."""
        from statsmodels.genmod.generalized_linear_model import GLM

        rows, slopes = self.estimator.rows, coef[list(candidate.columns)]
        fixed = rows.x @ coef
        offset = self.estimator.effects.fitted(fixed) - exog.to_numpy() @ slopes
        y = pd.Series(rows.y, exog.index, name=self.response_name)
        model = GLM(y, exog, self.family.build(), offset=offset, var_weights=rows.weights, hasconst=False)
        model.df_resid = len(y) - exog.shape[1] - self.estimator.effects.informative.layout.rank
        if self.estimator.correction_of(candidate):
            return model.fit(slopes, max_start_irls=0, **WITHOUT_A_STEP)
        return model.fit(slopes, **self.robust_keywords("HC0"))
