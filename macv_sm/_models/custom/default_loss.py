"""The loss that suits the user's models, where none is asked for."""

from collections.abc import Sequence

from macv_sm import losses
from macv_sm._models.custom.adapter import ModelEquation
from macv_sm._types import NamedLoss
from macv_sm._weights.resolve import deviance_of
from macv_sm.protocols import EstimatingEquation


def _suited_loss(equation: EstimatingEquation) -> NamedLoss:
    if not isinstance(equation, ModelEquation):
        return losses.Squared()
    ancestors = {cls.__name__ for cls in equation.model_class.__mro__}
    if (family := equation.keywords.get("family")) is not None:
        loss = deviance_of(family)
        return loss if loss.convex or type(loss).__module__ == losses.__name__ else losses.Squared()
    if "BinaryModel" in ancestors:
        return losses.BinomialDeviance()
    if "QuantReg" in ancestors:
        return losses.Check(equation.fit_kwargs.get("q", 0.5))
    return losses.PoissonDeviance() if "CountModel" in ancestors else losses.Squared()


def default_loss(equations: Sequence[EstimatingEquation]) -> NamedLoss:
    suited = {_suited_loss(equation) for equation in equations}
    if len(suited) == 1:
        return suited.pop()
    counts = all(isinstance(loss, losses.PoissonDeviance | losses.NegativeBinomialDeviance) for loss in suited)
    return losses.PoissonDeviance() if counts else losses.Squared()
