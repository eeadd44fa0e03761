"""The one mean model whose residuals the second-moment estimators work on."""

from dataclasses import dataclass, replace

import numpy as np

from macv_sm._core.bases import single_bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.steps import identified
from macv_sm._families.estimator import GlmEstimator
from macv_sm._families.families import Family
from macv_sm._families.study import settle_family
from macv_sm._inputs.formula.parsing import Formula
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared, Source, prepare
from macv_sm._support import Array
from macv_sm.exceptions import FitError


@dataclass(frozen=True)
class MeanModel:
    """A GLM with all the formula's terms, fitted under independence."""

    estimator: GlmEstimator
    candidate: Candidate

    def residuals(self, rows: Array | None = None, counts: Array | None = None) -> tuple[Array, float]:
        """Every row's Pearson residual from a fit to ``rows``, and the scale there."""
        rows = np.arange(len(self.estimator.rows)) if rows is None else rows
        trainer, whole = self.estimator.take(rows, counts), self.estimator.rows
        with np.errstate(all="ignore"):
            fits = trainer.fit([self.candidate], None)
            if fits.failures[0]:
                raise FitError(f"The mean model cannot be fitted: {fits.failures[0]}. Simplify its formula.")
            eta = whole.x @ fits.coef[0] + whole.offset_or_zero
            residual = self.estimator.family.rows.scoring(eta, whole.y)[1]
        if not np.isfinite(residual).all() or not residual[rows].std() > 1e-13 * np.abs(self._typical()):
            raise FitError("The mean model leaves no usable residuals: it fits exactly, or predicts outside its range.")
        squares = residual[rows] ** 2 @ (np.ones(len(rows)) if counts is None else counts)
        return residual, float(squares / (trainer.rows.total - len(self.candidate.columns)))

    def leverages(self, rows: Array | None = None, counts: Array | None = None) -> Array:
        """The leverages h of least squares on ``rows``. A residual has the variance 1 - h, so another row's h is
        negative."""
        whole, weights = self.estimator.rows, np.zeros(len(self.estimator.rows))
        weights[slice(None) if rows is None else rows] = 1 if counts is None else counts
        q = single_bases(whole, self.candidate).q
        lengths = np.einsum("nk,nk->n", q @ np.linalg.inv((q.T * weights) @ q), q)
        return np.where(weights > 0, weights, -1.0) * lengths

    def _typical(self) -> float:
        return float(np.abs(self.estimator.rows.y).mean()) if self.estimator.family.name == "Gaussian" else 1.0


def read_mean_model(formula: Formula, source: Source, options: Options, family: Family) -> tuple[Prepared, MeanModel]:
    whole = replace(options, candidates="nested", keep=None, max_terms=None, max_candidates=1 << 30)
    whole = replace(whole, cv=())  # it is never cross-validated, and so keeps the units of its source
    prepared = prepare(formula, source, whole)
    family, _ = settle_family(family, prepared)
    assert prepared.subsets is not None
    estimator = GlmEstimator(prepared.rows, family, options.engine == "statsmodels" or not family.batched, False)
    model = Candidate(prepared.subsets[-1], prepared.space.columns(prepared.subsets[-1]))
    if prepared.sample.uninformative:  # a dummy for those rows alone is now constant
        model = identified(prepared.rows, model)[0]
    return prepared, MeanModel(estimator, model)
