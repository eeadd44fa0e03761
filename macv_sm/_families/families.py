"""GLM families by name or as statsmodels objects."""

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from macv_sm import losses
from macv_sm._checks import choose
from macv_sm._engine.estimating.row_models import GlmRows, Link
from macv_sm._process import quiet
from macv_sm._support import Array
from macv_sm._types import FamilyOption, NamedLoss
from macv_sm._weights.resolve import FamilyDeviance, deviance_of, resolve_loss
from macv_sm.exceptions import InputError, InputTypeError

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family as StatsmodelsFamily
    from statsmodels.genmod.families.links import Link as StatsmodelsLink


_NAMES = {
    "gaussian": ("Gaussian", "Identity"),
    "binomial": ("Binomial", "Logit"),
    "logit": ("Binomial", "Logit"),
    "probit": ("Binomial", "Probit"),
    "cloglog": ("Binomial", "CLogLog"),
    "poisson": ("Poisson", "Log"),
    "negative_binomial": ("NegativeBinomial", "Log"),
    "gamma": ("Gamma", "InversePower"),
    "inverse_gaussian": ("InverseGaussian", "InverseSquared"),
}
_SYNONYMS = {"normal": "gaussian", "negativebinomial": "negative_binomial", "negbin": "negative_binomial"}
_POWERS = {"identity": 1.0, "inversepower": -1.0, "sqrt": 0.5, "inversesquared": -2.0}


@dataclass(frozen=True)
class Family:
    """``source`` is the user's statsmodels object. A family given by name needs no statsmodels import.

    One that ``estimates_alpha`` is a stand-in, until ``negative_binomial`` gives the family at the estimate.
    """

    name: str
    link_name: str
    rows: GlmRows
    loss: NamedLoss
    source: "StatsmodelsFamily | None" = None
    estimates_alpha: bool = False

    @property
    def alpha(self) -> float:
        """The alpha of the variance mu + alpha mu^2, for a family of counts."""
        return self.rows.polynomial[2] if self.rows.polynomial else float(getattr(self.source, "alpha", 1.0))

    @property
    def batched(self) -> bool:
        if self.rows.polynomial is None:
            # The engine knows no range for the mean of these, and this link needs none.
            is_statsmodels_own = type(self.source).__module__.startswith("statsmodels.")
            return is_statsmodels_own and self.name in ("InverseGaussian", "Tweedie") and self.rows.link.name == "log"
        return self.rows.link.name != "other"

    @property
    def has_unit_scale(self) -> bool:
        return self.name in ("Binomial", "Poisson", "NegativeBinomial")

    @property
    def is_linear(self) -> bool:
        return self.rows.link == Link("power")

    def build(self) -> "StatsmodelsFamily":
        """A fresh statsmodels family: fitting changes one."""
        if self.source is not None:
            return copy.deepcopy(self.source)
        from statsmodels.genmod import families

        keywords = {"alpha": self.alpha} if self.name == "NegativeBinomial" else {}
        with quiet():
            return getattr(families, self.name)(getattr(families.links, self.link_name)(), **keywords)

    def check_response(self, y: Array, name: str) -> None:
        rules = {
            "Binomial": ((y < 0) | (y > 1), "lie between 0 and 1"),
            "Poisson": (y < 0, "be at least 0"),
            "NegativeBinomial": (y < 0, "be at least 0"),
            "Tweedie": (y < 0, "be at least 0"),
            "Gamma": (y <= 0, "be above 0"),
            "InverseGaussian": (y <= 0, "be above 0"),
        }
        if self.name in rules and (outside := rules[self.name][0]).any():
            raise InputError(
                f"For the {self.name} family the response {name!r} must {rules[self.name][1]}, but it has the "
                f"value {y[outside][0]:g}. Recode it or choose another family."
            )


def ratio_name(family: str, link: str) -> str:
    """What exp(coefficient) is, by statsmodels' class names; '' if it is no ratio."""
    of_means = {"Binomial": "risk", "Poisson": "rate", "NegativeBinomial": "rate"}.get(family, "mean")
    kind = {"logit": "odds", "cloglog": "hazard", "log": of_means}.get(link.lower())
    return f"{kind} ratio" if kind else ""


def range_of_mean(family: str) -> tuple[float, float]:
    return {"Gaussian": (-np.inf, np.inf), "Binomial": (0.0, 1.0)}.get(family, (0.0, np.inf))


def negative_binomial(alpha: float) -> Family:
    """The negative binomial family with the log link and this alpha. At 0 that is the Poisson."""
    if alpha == 0:
        return read_family("poisson")
    rows = GlmRows(Link("log"), _polynomial("NegativeBinomial", alpha))
    return Family("NegativeBinomial", "Log", rows, losses.NegativeBinomialDeviance(float(alpha)))


def read_family(family: FamilyOption) -> Family:
    if isinstance(family, str):
        key = family.strip().lower().replace(" ", "_").replace("-", "_")
        if key in ("ordinal", "multinomial"):
            raise InputError(f"family={family!r} has a function of its own: use {key}_average.")
        key = choose(_SYNONYMS.get(key, key), [*_NAMES, "nb2"], "family")
        if key == "nb2":
            return replace(negative_binomial(1.0), estimates_alpha=True)
        name, link_name = _NAMES[key]
        if key != "inverse_gaussian":
            return Family(
                name,
                link_name,
                GlmRows(_link(link_name), _polynomial(name, 1.0)),
                resolve_loss("binomial" if name == "Binomial" else key, np.ones(1)),
            )
        family = Family(name, link_name, GlmRows(_link(link_name), None), losses.Squared()).build()
    from statsmodels.genmod import families

    if isinstance(family, type) and issubclass(family, families.Family):
        with quiet():
            family = family()
    if not isinstance(family, families.Family):
        raise InputTypeError(f"`family` must be a name or a statsmodels family, not {family!r}.")
    source = copy.deepcopy(family)
    if hasattr(source, "n"):
        source.n = 1  # a Binomial that has been fitted remembers its trials
    name, link_name = type(source).__name__, type(source.link).__name__
    loss = deviance_of(source)
    polynomial = None if isinstance(loss, FamilyDeviance) else _polynomial(name, getattr(source, "alpha", 1.0))
    return Family(name, link_name, GlmRows(_link(link_name, source.link), polynomial, source.variance), loss, source)


def _polynomial(name: str, alpha: float) -> tuple[float, float, float]:
    return {
        "Gaussian": (1.0, 0.0, 0.0),
        "Binomial": (0.0, 1.0, -1.0),
        "Poisson": (0.0, 1.0, 0.0),
        "NegativeBinomial": (0.0, 1.0, float(alpha)),
        "Gamma": (0.0, 0.0, 1.0),
    }[name]


def _link(name: str, source: "StatsmodelsLink" = None) -> Link:
    key = name.lower().replace("_", "")
    if source is None or type(source).__module__.startswith("statsmodels."):
        if key in ("logit", "probit", "cloglog", "loglog", "cauchy", "log"):
            return Link(key)
        if key in _POWERS or key == "power":
            return Link("power", _POWERS.get(key) or float(source.power))
    return Link("other", source=source)
