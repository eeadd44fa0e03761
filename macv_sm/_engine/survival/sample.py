"""What all the candidates on one sample of times share, each part found when it is first needed."""

from dataclasses import dataclass
from functools import cached_property

from macv_sm._core.rows import Rows
from macv_sm._engine.survival.cox import Cox
from macv_sm._engine.survival.deletion import DeletionPlan
from macv_sm._engine.survival.pieces import Pieces
from macv_sm._engine.survival.risk_sets import RiskSets


@dataclass(frozen=True)
class SurvivalSample:
    """``strata`` is their number in the whole sample, of which these ``rows`` may be a part."""

    rows: Rows
    strata: int

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.rows)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.rows, self.strata)

    @cached_property
    def plan(self) -> DeletionPlan:
        return DeletionPlan(self.rows, self.risk_sets, self.pieces)

    def cox(self, is_efron: bool) -> "PlannedCox":
        return PlannedCox(self.risk_sets, is_efron, self)


@dataclass(frozen=True)
class PlannedCox(Cox):
    """A partial likelihood that knows its ``sample``, as its leave-out needs."""

    sample: SurvivalSample
