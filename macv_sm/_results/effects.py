"""``EffectAverage``, ``IVAverage`` and ``PooledEffect``: the public results for the effect of one variable."""

from __future__ import annotations

from typing import NoReturn, Self

import numpy as np
import pandas as pd

from macv_sm._checks import checks_keywords, choose
from macv_sm._effects.doubly_robust import DoublyRobustEffect
from macv_sm._effects.effect import FittedEffect
from macv_sm._effects.imputations import Effects
from macv_sm._effects.instruments import InstrumentedEffect, WeakInstrumentInference
from macv_sm._effects.partialling import PartialledEffect
from macv_sm._fitted.reweighting import reweighted
from macv_sm._inference.specifications import Specifications
from macv_sm._inference.wald import Estimates
from macv_sm._results.column import CoefficientTable, ModelNames
from macv_sm._results.model_average import ModelAverage
from macv_sm._storage.effects import save_effects
from macv_sm._types import Axes, Figure, FilePath, Summary
from macv_sm.exceptions import InputTypeError, UnavailableError


class EffectTable(CoefficientTable):
    """What the results for one effect share. Their tables have one row, under the treatment's name."""

    def __init__(self, effects: Effects) -> None:
        self._effects = effects

    def __repr__(self) -> str:
        first = self._effects.first
        return (
            f"<{type(self).__name__}: the effect of {first.treatment} on {first.response} is {self.params.item():.6g}>"
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(ModelAverage, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        parts = "first_stage" if self._effects.first.estimand == "instrumented" else "outcome_model and treatment_model"
        raise UnavailableError(f"This result has no `{name}`. It estimates one effect, from the averages in {parts}.")

    @property
    def params(self) -> pd.Series:
        """The estimate of the effect."""
        value = np.mean([effect.last_step.value for effect in self._effects.each])
        return pd.Series(value, [self._effects.first.treatment], name="coef")

    @property
    def nobs(self) -> int:
        """The number of rows used or, with ``freq_weights``, of their cases."""
        return self._effects.first.treatment_model.nobs

    @property
    def model(self) -> ModelNames:
        """The names of the response and the treatment, where statsmodels' tools look for them."""
        return ModelNames(self._effects.first.response, [self._effects.first.treatment])

    @property
    def importance(self) -> pd.DataFrame:
        """The summed weight of each control, or of each instrument, with a column for each average."""
        return self._effects.importance()

    @property
    def comparisons(self) -> pd.DataFrame:
        """``coef`` and ``std_err`` with no controls and with all, or of two-stage and ordinary least squares."""
        return self._effects.comparisons()

    def cov_params(self) -> pd.DataFrame:
        """The square of ``bse``, as a matrix."""
        return pd.DataFrame(self.bse.item() ** 2, self.params.index, self.params.index)

    def _estimates(self, alpha: float) -> Estimates:
        return self._effects.estimates(alpha)

    @checks_keywords
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``coef``, ``std_err``, ``z``, ``p_value``, ``lower`` and ``upper``.

        If the test and the interval are those of the regression on all controls, its estimate follows as ``full``.
        """
        return self._estimates(alpha).to_frame()

    @checks_keywords
    def summary(self, alpha: float = 0.05, *, top: int | None = 15, title: str | None = None) -> Summary:
        """A statsmodels ``Summary``. It lists the ``top`` most important terms, or all if that is None."""
        from macv_sm._reports.effects import summarise_effect

        return summarise_effect(self._effects, alpha, top, title)

    @checks_keywords
    def reweight(self, method: str, *, strength: float = 1.0) -> Self:
        """The effect under another rule for the weights of every average, as in :meth:`ModelAverage.reweight`."""
        if not isinstance(method, str):
            raise InputTypeError("`method` must be the name of a rule, such as 'regularized' or 'equal'.")
        each = (one.with_each_record(lambda record: reweighted(record, method, strength)) for one in self._effects.each)
        return type(self)(Effects(tuple(each), self._effects.doubts))

    def save(self, path: FilePath) -> None:
        """Write the result, with the columns of data that it used, to a file that :func:`load` opens."""
        save_effects(self._effects.each, path)

    def plot_importance(self, *, top: int = 30, ax: Axes | None = None) -> Figure:
        """Bars for the summed weight of each term in each average."""
        from macv_sm._reports.effect_plots import importance

        return importance(self._effects, top, ax)


class EffectAverage(EffectTable):
    """What :func:`effect_average` returns."""

    @property
    def treatment_model(self) -> ModelAverage:
        """The average of the treatment on the controls. For 'ate' and 'att' it is the propensity, by logits."""
        return ModelAverage(self._effects.first.treatment_model)

    @property
    def outcome_model(self) -> ModelAverage | dict[int, ModelAverage]:
        """The average of the outcome on the controls.

        For 'ate' it is a dict with one for each arm, 0 and 1. For 'att' it is a dict that needs only arm 0.
        """
        averages = dict(enumerate(map(ModelAverage, self._effects.first.outcome_models)))
        return averages[0] if self._effects.first.estimand == "coefficient" else averages

    @property
    def propensity(self) -> pd.Series:
        """For 'ate' and 'att': each row's leave-out probability of being treated."""
        effect = self._effects.first
        if not isinstance(effect, DoublyRobustEffect):
            raise UnavailableError("Only estimand='ate' and 'att' have a propensity.")
        study = effect.study
        values = study.sample.table_means(study.in_callers_order(effect.propensity))
        return pd.Series(values, study.table_labels, name="propensity")

    def _specifications(self, name: str | None, alpha: float) -> Specifications:
        effect = self._effects.first
        if not isinstance(effect, PartialledEffect):
            raise UnavailableError("A specification is one regression, so the curve is for estimand='coefficient'.")
        choose(name or effect.treatment, [effect.treatment], "coefficient")
        with effect.treatment_model.at_work():
            return effect.specifications(alpha)

    @checks_keywords
    def specifications(self, name: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The treatment's coefficient in least squares with each set of controls, as in :class:`ModelAverage`.

        A set's ``weight`` is the mean of its weights in the two averages.
        """
        return self._specifications(name, alpha).table

    @checks_keywords
    def plot_specifications(self, name: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The sorted :meth:`specifications` above a grid of their controls, with the weighted ones marked."""
        from macv_sm._reports.curves import specification_curve

        return specification_curve(self._specifications(name, alpha), self.to_frame(alpha).iloc[0], alpha, ax)

    def plot_overlap(self, *, bins: int = 30, ax: Axes | None = None) -> Figure:
        """For 'ate' and 'att': histograms of the propensity, with the treated above the axis and the others below."""
        from macv_sm._reports.effect_plots import overlap

        return overlap(self._effects.first, bins, ax)


class IVAverage(EffectTable):
    """What :func:`iv_average` returns.

    ``conf_int`` and ``pvalues`` are valid however weak the instruments are, and ``tvalues`` is the normal deviate of
    that p-value. ``bse`` describes the estimate only if they are strong.
    """

    @property
    def first_stage(self) -> ModelAverage:
        """The average of the endogenous variable on the controls and the instruments."""
        return ModelAverage(self._effects.first.treatment_model)

    @property
    def strength(self) -> pd.Series:
        """Of all instruments: their number of ``columns``, ``partial_r_squared``, ``f`` and ``effective_f``."""
        effect = self._effects.first
        assert isinstance(effect, InstrumentedEffect)
        return pd.Series(effect.strength._asdict(), name="strength")

    def anderson_rubin_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """The effects that the Anderson-Rubin test accepts, as intervals: unbounded perhaps, or none at all."""
        if not isinstance(inference := self._effects.inference, WeakInstrumentInference):
            raise UnavailableError("There is no Anderson-Rubin test, for a reason that summary() gives.")
        return inference.test.accepted(alpha)


class PooledEffect(EffectTable):
    """What :func:`pool` returns for the results of :func:`effect_average` or :func:`iv_average`."""

    @property
    def averages(self) -> list[EffectAverage | IVAverage]:
        """The result for each imputation."""
        return list(map(result_for, self._effects.each))


def result_for(effect: FittedEffect) -> EffectAverage | IVAverage:
    return (IVAverage if isinstance(effect, InstrumentedEffect) else EffectAverage)(Effects((effect,)))


def effects_of(result: EffectTable) -> Effects:
    """Return a result's record, for the package's own functions."""
    return result._effects
