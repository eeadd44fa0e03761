"""Which pairs of candidate and unit get SEAL, and which a refit."""

from dataclasses import dataclass
from typing import Literal

from macv_sm._core.seal import GUARD_TOLERANCE, Expansion, seal
from macv_sm._support import Array


@dataclass(frozen=True)
class LeaveOut:
    """How closely each unit's absence is followed. The ``guard`` refits where SEAL may be too far off."""

    tier: Literal["seal", "exact"]
    guard: bool = True

    @property
    def is_exact(self) -> bool:
        return self.tier == "exact"

    @property
    def is_guarded(self) -> bool:
        return self.tier == "seal" and self.guard

    def steps(self, expansion: Expansion, spread: float) -> tuple[Array, Array]:
        """SEAL's steps, and a (B, n) mask of the pairs to refit, which may start from them.

        ``spread`` is the standard deviation of the response, in the units of the expansion's predictions.
        """
        steps, doubtful = seal(expansion, GUARD_TOLERANCE * spread if self.guard or self.is_exact else None)
        return steps, doubtful | self.is_exact
