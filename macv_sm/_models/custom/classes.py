"""Which of statsmodels' classes can be averaged, and why the others cannot."""

from macv_sm.exceptions import InputError

SUPPORTED = frozenset(
    {"OLS", "WLS", "GLS", "RLM", "QuantReg", "GLM", "GEE", "MixedLM", "BetaModel", "TLinearModel", "IV2SLS"}
    | {"Logit", "Probit", "Poisson", "NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson"}
    | {"ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP", "ZeroInflatedGeneralizedPoisson"}
    | {"TruncatedLFPoisson", "TruncatedLFNegativeBinomialP", "TruncatedLFGeneralizedPoisson"}
)
_REFUSED = {
    "it predicts several columns, and one is needed": ("MultivariateLS", "MANOVA", "CanCorr", "Factor"),
    "it predicts several columns. Use ordinal_average or multinomial_average, with groups= for repeated measures": (
        *("MNLogit", "OrderedModel", "OrdinalGEE", "NominalGEE"),
    ),
    "it conditions each group's level away, so it does not predict the response": (
        *("ConditionalLogit", "ConditionalPoisson", "ConditionalMNLogit"),
    ),
    "it models a hazard, and does not predict the response": ("PHReg",),
    "its rows follow one another in time, so they cannot be left out": (
        *("GLSAR", "RecursiveLS", "RollingOLS", "RollingWLS", "TimeSeriesModel"),
    ),
    "its splines cannot be rebuilt. Use glm_average with ps(x, df=...) terms": ("GLMGam", "LogitGam"),
    "its weights come from another method than fit(). Pass them to WLS": ("GLSHet", "GLSHet2"),
    "its random effects cannot be left out. Use GEE or MixedLM": ("BinomialBayesMixedGLM", "PoissonBayesMixedGLM"),
    "it does not keep its distributions, so it cannot be rebuilt. Use a zero-inflated model": ("HurdleCountModel",),
}
_REASONS = {name: reason for reason, names in _REFUSED.items() for name in names}


def refuse_unsupported(model_class: type, label: str) -> None:
    """The user's own subclass passes, unless it derives from a class that is refused for a reason."""
    library = model_class.__module__.partition(".")[0]
    ancestors = [cls.__name__ for cls in model_class.__mro__ if cls.__module__.startswith("statsmodels.")]
    reason = next((_REASONS[name] for name in ancestors if name in _REASONS), None)
    if reason is None and library in ("statsmodels", "linearmodels") and not is_supported(model_class):
        reason = "it cannot be refitted to some rows and then predict others. Write it as an EstimatingEquation"
    if reason is not None:
        raise InputError(f"{label!r} is a {model_class.__name__} of {library}, which cannot be averaged: {reason}.")


def is_supported(model_class: type) -> bool:
    return model_class.__module__.startswith("statsmodels.") and model_class.__name__ in SUPPORTED
