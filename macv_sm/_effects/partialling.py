"""A treatment's coefficient, from the leave-out residuals u of the outcome and v of the treatment: v'u / v'v.

This is Robinson's (1988) partialling out. A control that one of the two averages drops biases it only through the
product of its coefficients in both.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.covariance import by_clusters, combined, spread_of
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import FitFailed
from macv_sm._core.progress import with_progress
from macv_sm._effects.effect import EXACT_FIT, NO_ESTIMATE, Estimate, FittedEffect, with_all_columns
from macv_sm._fitted.predictions import leave_out_average
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.encompassing import cluster_ways
from macv_sm._inference.specifications import Specifications, tabulated
from macv_sm._inference.variance import moves_with
from macv_sm._inference.wald import Inference
from macv_sm._process import one_blas_thread, quiet
from macv_sm._support import Array
from macv_sm.exceptions import InputError


class PartialledEffect(FittedEffect):
    @property
    def equations(self) -> dict[str, FittedAverage]:
        return {"outcome": self.outcome_models[0], "treatment": self.treatment_model}

    @cached_property
    def _treatment_residuals(self) -> Array:
        return self.rows.y - leave_out_average(self.treatment_model)

    @property
    def terms(self) -> tuple[Array, Array]:
        v = self._treatment_residuals
        return v * (self.y - leave_out_average(self.outcome_models[0])), v * v

    def checked(self) -> Self:
        estimator, weights = self.study.estimator, self.rows.weights_or_ones
        record, width = self.treatment_model, self.rows.x.shape[1]
        squares = [
            np.nansum(weights * self._treatment_residuals**2),
            record.fits.stats["ssr"][record.matrix.admitted].min(),
        ]
        if all(len(record.candidates[k].columns) < width for k in record.matrix.admitted) and self.has_full_regression:
            with one_blas_thread():
                squares += estimator.fit([self._all_controls], None).stats["ssr"].tolist()
        if min(squares) <= EXACT_FIT * len(weights) * weights.mean() * self.rows.spread**2:
            fixed = " and the absorbed effects" * (self.rows.absorbed is not None)
            raise InputError(
                f"The controls{fixed} determine the treatment {self.treatment!r}, so its effect cannot be told from "
                "theirs. Take out any control that is made from it, or whose levels each have one value of it."
            )
        return self

    @cached_property
    def has_full_regression(self) -> bool:
        """Whether there are over twice as many rows as columns, and units as columns that are constant in each."""
        rows, x = self.rows, self.rows.x
        between = (x == x[rows.starts[rows.unit]]).all(axis=0).sum()
        return len(rows) > 2 * (x.shape[1] + 1) and rows.n_units > 2 * (between + 1)

    @cached_property
    def _all_controls(self) -> Candidate:
        return with_all_columns(self.study.estimator)

    @cached_property
    def _with_treatment(self) -> Estimator:
        """For regressions of the outcome. The treatment is the last column."""
        estimator, d = self.outcome_models[0].study.estimator, self.rows.y
        x, magnitude = estimator.rows.x, np.append(estimator.rows.magnitude, np.sqrt(np.mean(d**2)))
        return estimator.with_rows(replace(estimator.rows, x=np.column_stack([x, d]), magnitude=magnitude))

    def _regression(self, controls: Sequence[int]) -> Estimate:
        """Return the treatment's coefficient in least squares with those columns, and its jackknife error."""
        estimator, last = self._with_treatment, self.rows.x.shape[1]
        model = Candidate((), (*controls, last))
        try:
            with one_blas_thread(), quiet():
                coef = estimator.fit([model], None).checked().coef[0]
                spread = spread_of(
                    estimator, model, coef, cluster_ways(self.treatment_model), exact=True, strata=self.strata
                )
        except FitFailed:
            return NO_ESTIMATE
        is_lost = moves_with(np.eye(1, last + 1, last), spread.lost)[0]
        return Estimate(coef[last], np.nan if is_lost else np.sqrt(spread.covariance[last, last]), spread.count - 1)

    @cached_property
    def _without_controls(self) -> Estimate:
        return self._regression([0] * (self.study.param_names[:1] == ["Intercept"]))

    @cached_property
    def _with_controls(self) -> Estimate:
        return self._regression(self._all_controls.columns) if len(self.rows) > self.rows.x.shape[1] else NO_ESTIMATE

    @property
    def comparisons(self) -> dict[str, Estimate]:
        return {"No controls": self._without_controls, "All controls": self._with_controls}

    @property
    def inference(self) -> Inference:
        if self.has_full_regression:
            return self.last_step.inference(self._with_controls)
        if np.isnan(self._without_controls.error):  # the treatment varies in one cluster alone
            return self.last_step._replace(error=np.nan).inference()
        return self.last_step._replace(error=self.last_step.error * np.sqrt(self._cost_of_fitting)).inference()

    @property
    def _cost_of_fitting(self) -> float:
        """The factor on the last step's variance, which takes the residuals as given.

        For one candidate with equal leverages h, that variance is too small by the factor 1 - h, which is also the
        ratio of the ordinary residuals to the leave-out ones. That ratio has the cost of choosing the controls too.
        """
        ratios = [1.0]
        for record in self.records:
            estimator, weights = record.study.estimator, self.rows.weights_or_ones
            left_out = estimator.rows.y - leave_out_average(record)
            ordinary = estimator.rows.y - record.average.predict(estimator)
            ratios.append(np.nansum(weights * left_out**2) / np.nansum(weights * left_out * ordinary))
        return max(ratios)

    def specifications(self, alpha: float) -> Specifications:
        """Return least squares with each set of controls in either average, whose weight is its mean in the two."""
        weights: dict[Candidate, float] = defaultdict(float)
        for record in self.records:
            for position in record.matrix.admitted:
                weights[record.candidates[position]] += record.weights[position] / 2
        estimator, last, found = self._with_treatment, self.rows.x.shape[1], []
        clustered = by_clusters(estimator, cluster_ways(self.treatment_model), self.strata)
        for controls in with_progress(list(weights), "Candidates"):
            model = controls._replace(columns=(*controls.columns, last))
            if (fit := estimator.fit([model], None)).failures[0]:
                found.append((np.nan, np.nan))
            else:
                covariance = combined([one.covariance(model, fit.coef[0]) for one in clustered])
                found.append((fit.coef[0, last], np.sqrt(covariance[last, last])))
        coef, errors = np.transpose(found)
        return tabulated(self.treatment_model, list(weights), (coef, errors, np.array([*weights.values()])), alpha)
