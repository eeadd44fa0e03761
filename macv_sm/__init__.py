"""Optimal model averaging by cross-validation, in the style of statsmodels."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from macv_sm import datasets, exceptions, losses, protocols, simulate
from macv_sm._causal.instruments import iv_average
from macv_sm._causal.treatments import effect_average
from macv_sm._evaluation.api import evaluate
from macv_sm._evaluation.result import Evaluation
from macv_sm._fitted.diagnostics import Diagnostics
from macv_sm._inputs.cv.places import SpatialBlocks
from macv_sm._inputs.cv.splits import RollingOrigin
from macv_sm._listing import candidate_set
from macv_sm._loading import load
from macv_sm._models.beta.api import beta_average
from macv_sm._models.conditional_logit.api import ConditionalLogitAverage, conditional_logit_average
from macv_sm._models.correlation.api import CorrelationAverage, correlation_average
from macv_sm._models.custom.api import average
from macv_sm._models.gee.api import gee_average
from macv_sm._models.glm.api import glm_average
from macv_sm._models.linear.api import ols_average
from macv_sm._models.mixed.api import MixedAverage, mixed_average
from macv_sm._models.multinomial.api import MultinomialAverage, multinomial_average
from macv_sm._models.ordinal.api import OrdinalAverage, ordinal_average
from macv_sm._models.quantile.api import quantile_process, quantreg_average
from macv_sm._models.quantile.process import QuantileProcess
from macv_sm._models.spatial.api import SpatialAverage, sar_average
from macv_sm._models.spatial.post.impacts import Impacts
from macv_sm._models.survival.api import SurvivalAverage, survival_average
from macv_sm._models.tobit.api import tobit_average
from macv_sm._models.variance.api import variance_average
from macv_sm._models.zero_inflated.api import ZeroInflatedAverage, zero_inflated_average
from macv_sm._results.column import TableColumn
from macv_sm._results.distribution import DistributionAverage
from macv_sm._results.effects import EffectAverage, IVAverage, PooledEffect
from macv_sm._results.model_average import ModelAverage
from macv_sm._results.pooled import PooledAverage, pool
from macv_sm._results.table_info import table_info
from macv_sm._results.views import Bootstrap, MarginalEffects, Means, Prediction
from macv_sm._version import __version__
from macv_sm._versions import show_versions
from macv_sm._weights.api import OptimalWeights, optimal_weights
from macv_sm._weights.regularized import Regularization
from macv_sm.protocols import EstimatingEquation, Loss

if TYPE_CHECKING:
    from macv_sm import sklearn as sklearn

__all__ = [
    "Bootstrap",
    "ConditionalLogitAverage",
    "CorrelationAverage",
    "Diagnostics",
    "DistributionAverage",
    "EffectAverage",
    "EstimatingEquation",
    "Evaluation",
    "IVAverage",
    "Impacts",
    "Loss",
    "MarginalEffects",
    "Means",
    "MixedAverage",
    "ModelAverage",
    "MultinomialAverage",
    "OptimalWeights",
    "OrdinalAverage",
    "PooledAverage",
    "PooledEffect",
    "Prediction",
    "QuantileProcess",
    "Regularization",
    "RollingOrigin",
    "SpatialAverage",
    "SpatialBlocks",
    "SurvivalAverage",
    "TableColumn",
    "ZeroInflatedAverage",
    "__version__",
    "average",
    "beta_average",
    "candidate_set",
    "conditional_logit_average",
    "correlation_average",
    "datasets",
    "effect_average",
    "evaluate",
    "exceptions",
    "gee_average",
    "glm_average",
    "iv_average",
    "load",
    "losses",
    "mixed_average",
    "multinomial_average",
    "ols_average",
    "optimal_weights",
    "ordinal_average",
    "pool",
    "protocols",
    "quantile_process",
    "quantreg_average",
    "sar_average",
    "show_versions",
    "simulate",
    "survival_average",
    "table_info",
    "tobit_average",
    "variance_average",
    "zero_inflated_average",
]


def __getattr__(name: str) -> ModuleType:
    if name == "sklearn":  # scikit-learn is optional, and slow to import
        return importlib.import_module("macv_sm.sklearn")
    raise AttributeError(f"module 'macv_sm' has no attribute {name!r}")
