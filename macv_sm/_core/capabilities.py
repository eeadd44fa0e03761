"""What only some estimators can do. One has a capability if it has the methods, and need not inherit them."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import HeldOut
from macv_sm._core.schemes.timeline import Origins
from macv_sm._support import Array


@runtime_checkable
class UpdatesForecasts(Protocol):
    def forecasts(self, candidates: Sequence[Candidate], origins: Origins) -> HeldOut | None:
        """What fits at each of the origins would predict, if it can update one fit to get them."""


@runtime_checkable
class HasTwins(Protocol):
    def may_coincide(self, first: Candidate, second: Candidate) -> bool:
        """Whether two candidates with the same columns can have one fit, with and without any unit."""

    def do_coincide(self, pair: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> bool:
        """Whether the fits of such a pair are equal by the design's symmetry, and not just by chance."""


@runtime_checkable
class HasClosedForms(Protocol):
    def is_always_exact(self, candidate: Candidate) -> bool:
        """Whether the candidate's leave-out is exact even where SEAL was asked for."""


@runtime_checkable
class HasGradients(Protocol):
    def gradient(self, candidate: Candidate, coef: Array, weights: Array) -> Array:
        """The gradient in ``coef`` of the rows' summed predictions, times ``weights`` that have the predictions' shape.

        A prediction with several columns has a gradient for each.
        """


@runtime_checkable
class HasRanges(Protocol):
    def ranges(self, candidate: Candidate) -> dict[int, tuple[float, float]]:
        """The bounds of each of the candidate's parameters that has any, by its place."""


@runtime_checkable
class HasPowers(Protocol):
    def powers(self, candidate: Candidate) -> dict[int, int]:
        """The ``Scale.power`` of each bounded parameter whose interval on an open scale would cover too seldom."""


@runtime_checkable
class PredictsParameters(Protocol):
    def predicted_parameters(self) -> Array:
        """The place of the parameter that is each row's prediction."""

    def prediction_powers(self, candidate: Candidate) -> Array | float:
        """The ``Scale.power`` of each row's prediction."""


class DependentUnits(Estimator):
    """Its units depend on each other, as on a map. So it has no jackknife, and its ``resample`` keeps all the units and
    draws new responses from a model."""

    @abstractmethod
    def likelihood_covariance(self, candidate: Candidate, coef: Array) -> Array:
        """The covariance that stands in for the jackknife."""

    @abstractmethod
    def aliased(self, candidate: Candidate) -> Array:
        """The directions among the parameters that the data leave open, and that its fit fixes by an arbitrary rule."""

    @property
    @abstractmethod
    def rows_apart(self) -> Estimator:
        """For telling which rows a coefficient is about: it predicts each row from that row's columns alone."""

    @property
    @abstractmethod
    def for_encompassing(self) -> Estimator:
        """The ``consistent`` estimator, with a name on its axes for each level that the encompassing model may have."""
