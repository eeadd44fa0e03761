"""``load``, and the families that a saved file may name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from macv_sm._checks import checks_keywords
from macv_sm._corrections import corrections_of
from macv_sm._fitted.record import OUTDATED, FittedAverage
from macv_sm._models.beta.model import BetaStudy
from macv_sm._models.conditional_logit.api import ConditionalLogitAverage
from macv_sm._models.conditional_logit.study import ConditionalLogitStudy
from macv_sm._models.correlation.api import CorrelationAverage
from macv_sm._models.correlation.study import CorrelationStudy
from macv_sm._models.custom.api import GenericAverage
from macv_sm._models.custom.study import CustomStudy
from macv_sm._models.gee.study import GeeStudy
from macv_sm._models.glm.absorbed import AbsorbedGlmStudy
from macv_sm._models.glm.study import GlmStudy
from macv_sm._models.linear.study import AbsorbedOlsStudy, OlsStudy
from macv_sm._models.mixed.api import MixedAverage
from macv_sm._models.mixed.study import MixedStudy
from macv_sm._models.multinomial.api import MultinomialAverage
from macv_sm._models.multinomial.study import MultinomialStudy
from macv_sm._models.ordinal.api import OrdinalAverage
from macv_sm._models.ordinal.study import OrdinalStudy
from macv_sm._models.quantile.process import QuantileProcess
from macv_sm._models.quantile.study import QuantileStudy
from macv_sm._models.spatial.api import SpatialAverage
from macv_sm._models.spatial.study import SpatialStudy
from macv_sm._models.survival.api import SurvivalAverage
from macv_sm._models.survival.study import SurvivalStudy
from macv_sm._models.tobit.model import TobitStudy
from macv_sm._models.variance.study import VarianceStudy
from macv_sm._models.zero_inflated.api import ZeroInflatedAverage
from macv_sm._models.zero_inflated.study import ZeroInflatedStudy
from macv_sm._process import quiet
from macv_sm._results.distribution import DistributionAverage
from macv_sm._results.effects import EffectTable, result_for
from macv_sm._results.model_average import ModelAverage
from macv_sm._results.pooled import PooledAverage, pool
from macv_sm._storage.averages import Restored, restore
from macv_sm._storage.container import reporting_damage, require
from macv_sm._storage.effects import restored_effects
from macv_sm._study.study import Study
from macv_sm._support import warn
from macv_sm._types import FilePath
from macv_sm.exceptions import DataWarning

_FAMILIES: dict[type[Study], type[ModelAverage]] = {
    GeeStudy: ModelAverage,
    GlmStudy: ModelAverage,
    OlsStudy: ModelAverage,
    AbsorbedGlmStudy: ModelAverage,
    AbsorbedOlsStudy: ModelAverage,
    QuantileStudy: ModelAverage,
    VarianceStudy: ModelAverage,
    SpatialStudy: SpatialAverage,
    CorrelationStudy: CorrelationAverage,
    OrdinalStudy: OrdinalAverage,
    MultinomialStudy: MultinomialAverage,
    SurvivalStudy: SurvivalAverage,
    TobitStudy: DistributionAverage,
    BetaStudy: DistributionAverage,
    ZeroInflatedStudy: ZeroInflatedAverage,
    ConditionalLogitStudy: ConditionalLogitAverage,
    MixedStudy: MixedAverage,
    CustomStudy: GenericAverage,
}


@checks_keywords
def load(path: FilePath, *, namespace: Mapping[str, Any] | None = None, trust: bool = False) -> Any:
    """Open what ``save`` wrote: an average, a quantile process or an effect, or a pool of imputations.

    Nothing is refitted. If an earlier release saved it, and its kind of fit has since been corrected, it keeps its
    numbers, and a warning says that it should be fitted again.

    Parameters
    ----------
    path : str or path
    namespace : dict, optional
        Your own functions and objects that the average used, by name. Code is never saved; the error
        says which are needed. ``globals()`` works.
    trust : bool
        Evaluate the saved formula even if it does more than arithmetic on columns, and lift the limits on
        what the file may ask for. Damage is still refused.
    """
    restored = restore(path, {study.kind: study for study in _FAMILIES}, namespace or {}, trust)
    with reporting_damage(path), quiet():
        restored = restored._replace(records=list(map(_judged, restored.records, restored.migrated_from)))
        result = _result(restored)
        if not (restored.is_verified or trust):
            # Only a family knows what its settings and statistics may hold, so the average is tried out.
            for average in map(_average, restored.records):
                str(average.summary())
                _ = average.candidates
            str(result.summary())
    if corrections := dict.fromkeys(sentence for record in restored.records for sentence in record.corrections):
        warn(f"{OUTDATED} {' '.join(corrections)}", DataWarning)
    return result


def _judged(record: FittedAverage, migrated_from: int | None) -> FittedAverage:
    if migrated_from is None:
        return record
    return replace(record, corrections=(*record.corrections, *corrections_of(record, migrated_from)))


def _average(record: FittedAverage) -> ModelAverage:
    return _FAMILIES[type(record.study)](record)


def _result(restored: Restored) -> ModelAverage | QuantileProcess | PooledAverage | EffectTable:
    records = restored.records
    if restored.holds == "effects":
        first, *others = map(result_for, restored_effects(restored.effects, records))
        return pool([first, *others]) if others else first
    if restored.holds != "process":
        return _average(records[0]) if restored.holds == "average" else pool(map(_average, records))
    levels = {float(record.study.settings.q): ModelAverage(record) for record in records}
    require(len(levels) == len(records), "it has a quantile level twice")
    return QuantileProcess(levels)
