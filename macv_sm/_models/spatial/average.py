"""``SpatialAverage``."""

from typing import Any

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._models.spatial.study import SpatialStudy
from macv_sm._results.model_average import ModelAverage
from macv_sm._support import Array
from macv_sm.exceptions import InputError, UnavailableError


class SpatialAverage(ModelAverage):
    """What :func:`sar_average` returns: a :class:`ModelAverage` with spatial predictions and impacts."""

    _study: SpatialStudy

    @property
    def matrix_weights(self) -> pd.Series:
        """The summed weight of the candidates that use each weight matrix."""
        variants = [candidate.variant for candidate in self._outcome.scored.candidates]
        names = pd.Index(self._study.variant_names, name="w")
        return pd.Series(np.bincount(variants, self._weights, len(names)), names, name="weight")

    def _extra_tables(self) -> list[pd.DataFrame]:
        return [self.matrix_weights.rename_axis("Weight matrix").to_frame()]

    def predict(self, newdata: Any = None, *, w: Any = None, kind: str = "conditional") -> pd.Series:  # type: ignore[override]
        """The averaged prediction.

        Parameters
        ----------
        newdata : DataFrame, optional
            New units, or without ``w`` the observed units with other covariates.
        w : matrix or dict of matrices, optional
            The new units' weights (rows) to the observed units (columns), by the names used in fitting.
            A labelled table, ``Graph`` or ``W`` that holds both sets of ids also works.
        kind : 'conditional' or 'reduced'
            Use the neighbours' observed responses, or the reduced form (I - rho W)^-1 X b in their place.
        """
        target = self._target(newdata, {"w": w})
        if _is_conditional(kind):
            return self._predict(*target)
        chosen = self._weighted
        values = self._weights[chosen] @ self._reduced(target[0], chosen, w is not None)
        return pd.Series(values, target[1], name=self._study.response_name)

    def predict_candidates(  # type: ignore[override]
        self, newdata: Any = None, *, w: Any = None, kind: str = "conditional"
    ) -> pd.DataFrame:
        """Each candidate's prediction; the arguments are those of :meth:`predict`."""
        target = self._target(newdata, {"w": w})
        predictions = self._predict_candidates(*target)
        if not _is_conditional(kind):
            good = np.flatnonzero(np.isfinite(self._outcome.own))
            predictions.iloc[:, good] = self._reduced(target[0], good, w is not None).T
        return predictions

    def _solver(self, at: int) -> Any:
        """Multiplies by candidate ``at``'s (I - rho W)^-1."""
        estimator, scored = self._study.estimator, self._outcome.scored
        variant, rho = scored.candidates[at].variant, scored.fits.coef[at, -1]
        if estimator.matrices[variant] is None:
            return lambda values: values
        if not estimator.determinant(variant).contains(rho):
            raise UnavailableError(
                f"{self._label_list[at]!r} has rho = {rho:.3f}, so it has no reduced form. Use method='ml'."
            )
        return estimator.determinant(variant).factor(rho)[1]

    def _reduced(self, target: Any, chosen: Array, new_units: bool) -> Array:
        scored, observed = self._outcome.scored, self._study.estimator.rows.x
        if not new_units and np.isnan(target.rows.x).any():
            raise InputError("The reduced form needs every unit's covariates, but some are missing.")
        values = scored.fits.coef[chosen, :-1] @ target.rows.x.T
        for row, at in enumerate(chosen):
            coef, links = scored.fits.coef[at], target.matrices[scored.candidates[at].variant]
            if not new_units:
                values[row] = self._solver(at)(values[row])
            elif links is not None:
                values[row] += coef[-1] * (links @ self._solver(at)(observed @ coef[:-1]))
        return values

    def impacts(self) -> pd.DataFrame:
        """The ``direct``, ``indirect`` and ``total`` impacts of each column, averaged over the candidates.

        A candidate's direct impact is b tr(S^-1) / n and its total b 1'S^-1 1 / n, with S = I - rho W.
        """
        estimator, scored, size = self._study.estimator, self._outcome.scored, self.nobs
        direct, total = np.zeros((2, estimator.rows.x.shape[1]))
        for at in self._weighted:
            coef, variant = scored.fits.coef[at], scored.candidates[at].variant
            total += self._weights[at] * coef[:-1] * self._solver(at)(np.ones(size)).mean()
            feedback = 0.0
            if estimator.matrices[variant] is not None:
                determinant = estimator.determinant(variant)
                feedback = (
                    -coef[-1] * determinant.log_determinant(determinant.z(coef[None, -1:]), range(1, 2))[0].item()
                )
            direct += self._weights[at] * coef[:-1] * (1 + feedback / size)
        impacts = pd.DataFrame(
            {"direct": direct, "indirect": total - direct, "total": total}, self._study.param_names[:-1]
        )
        return impacts.drop(index="Intercept", errors="ignore")


def _is_conditional(kind: str) -> bool:
    return choose(kind, ("conditional", "reduced", "reduced_form"), "kind") == "conditional"
