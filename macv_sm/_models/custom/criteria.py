"""How the user's models are scored: the loss that suits them, and their information criteria where those exist."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from macv_sm import losses
from macv_sm._core.information import Dispersion, corrected, quasi_aicc
from macv_sm._core.rows import Rows
from macv_sm._families.criteria import (
    DISCRETE,
    can_be_overdispersed,
    distribution_of,
    log_likelihoods,
    pearson_dispersion,
    why_no_likelihood,
    why_not_counts,
)
from macv_sm._models.custom.adapter import TRIALS, ModelEquation, is_supported
from macv_sm._support import Array
from macv_sm._types import NamedLoss
from macv_sm._weights.resolve import deviance_of
from macv_sm.protocols import EstimatingEquation


def _suited_loss(equation: EstimatingEquation) -> NamedLoss:
    if not isinstance(equation, ModelEquation):
        return losses.Squared()
    if (family := equation.keywords.get("family")) is not None:
        loss = deviance_of(family)
        return loss if loss.convex or type(loss).__module__ == losses.__name__ else losses.Squared()
    if equation.is_a("BinaryModel"):
        return losses.BinomialDeviance()
    if equation.is_a("QuantReg"):
        return losses.Check(equation.fit_kwargs.get("q", 0.5))
    return losses.PoissonDeviance() if equation.is_a("CountModel") else losses.Squared()


def default_loss(equations: Sequence[EstimatingEquation]) -> NamedLoss:
    suited = {_suited_loss(equation) for equation in equations}
    if len(suited) == 1:
        return suited.pop()
    counts = all(isinstance(loss, losses.PoissonDeviance | losses.NegativeBinomialDeviance) for loss in suited)
    return losses.PoissonDeviance() if counts else losses.Squared()


def _glm_rows(model: ModelEquation, rows: Rows, source: Array) -> tuple[Rows, Array | None]:
    """The rows with this model's own weights and frequencies, and its trials."""
    weights, trials = (
        None if (values := model.keywords.get(name)) is None else np.asarray(values, dtype=float)[source]
        for name in ("var_weights", TRIALS)
    )
    counts = (1 if rows.counts is None else rows.counts) * model.frequencies[source]
    return replace(rows, weights=weights, counts=counts), trials


def _is_discrete(model: ModelEquation) -> bool:
    return distribution_of(model.whole.family) in DISCRETE if model.is_glm else model.is_a("DiscreteModel")


def why_no_criteria(equations: Sequence[EstimatingEquation], rows: Rows, source: Array) -> str:
    """The cause and the remedy, or ''. It says nothing of estimators that never have a likelihood."""
    models = [equation for equation in equations if isinstance(equation, ModelEquation)]
    for model in models:
        if model.is_a("MixedLM") and model.fit_kwargs.get("reml", True):
            return "REML does not maximise the likelihood of the response. Pass fit_kwargs={'reml': False}"
        if model.is_glm and (reason := why_no_likelihood(model.whole.family, *_glm_rows(model, rows, source))):
            return reason
        if model.is_a("DiscreteModel") and (
            reason := why_not_counts(model.family_and_link[0], replace(rows, weights=None))
        ):
            return reason
    discrete = [model.row_weights / model.row_weights.mean() for model in models if _is_discrete(model)]
    if 0 < len(discrete) < len(models):
        return "some likelihoods are probabilities and others are densities. Average models of one of those kinds"
    if not all(np.allclose(weights, discrete[0], rtol=1e-9, atol=0) for weights in discrete):
        return "the models weight the rows' likelihoods differently. Give them all the same weights"
    return ""


def _distribution(equation: EstimatingEquation) -> str:
    """Return the name of a GLM's family, which statsmodels' class ``Poisson`` has too, or ''."""
    if not isinstance(equation, ModelEquation):
        return ""
    if equation.is_glm:
        return distribution_of(equation.whole.family)
    return "Poisson" if equation.is_a("Poisson") and is_supported(equation.model_class) else ""


def have_a_dispersion(equations: Sequence[EstimatingEquation]) -> bool:
    """Whether all are models of Poisson counts, or all of binomial trials."""
    first, *others = set(map(_distribution, equations))
    return not others and can_be_overdispersed(first, np.asarray(equations[0].endog))


def model_dispersion(model: ModelEquation, params: Array, rows: Rows, source: Array) -> Dispersion:
    weighted, trials = _glm_rows(model, rows, source)
    return pearson_dispersion(_distribution(model), weighted, model.predict(params, source), len(params), trials)


def model_criteria(
    models: Sequence[ModelEquation],
    params: Sequence[Array],
    stats: dict[str, Array],
    rows: Rows,
    source: Array,
    dispersion: Dispersion | None,
) -> dict[str, Array]:
    """``stats`` has statsmodels' own criteria, which serve for all but GLMs: theirs are not at the maximum."""
    aic, bic, size = stats["_aic"].copy(), stats["_bic"].copy(), rows.total
    for k, (model, point) in enumerate(zip(models, params)):
        if model.is_glm:
            weighted, trials = _glm_rows(model, rows, source)
            fit = log_likelihoods(model.whole.family, weighted, [model.predict(point, source)], trials)[0]
            size = weighted.total
            aic[k], bic[k] = 2 * len(point) - 2 * fit, np.log(size) * len(point) - 2 * fit
    # statsmodels counts the scale of some classes and not of others. Beside the former, all must count it.
    uncounted = np.array([model.has_free_scale for model in models])
    if not uncounted.all():
        aic, bic = aic + 2 * uncounted, bic + np.log(size) * uncounted
    if np.isnan(aic).any():
        return {}
    counts = np.array([len(point) + (one.has_free_scale or one.is_a("MixedLM")) for one, point in zip(models, params)])
    found = {"aic": aic, "bic": bic, "aicc": corrected(aic, counts, size)}
    if dispersion is not None:
        found["qaicc"] = quasi_aicc(counts - aic / 2, counts, size, dispersion)
    return found
