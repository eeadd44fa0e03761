"""Models with a second linear predictor that has terms of its own, such as one for the zeros or for the precision."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from macv_sm._core.bases import Bases, orthonormal_bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.rows import Rows
from macv_sm._engine.likelihood.by_rows import RowLikelihood
from macv_sm._engine.likelihood.likelihood import Likelihood
from macv_sm._families.likelihood.distribution import DistributionEstimator, DistributionStudy
from macv_sm._inputs.formula.parsing import parse, with_second_part
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._study.study import Settings
from macv_sm._support import Array


@dataclass(frozen=True)
class TwoPartLikelihood(RowLikelihood):
    """The second predictor has so many columns."""

    second_width: int = field(default=1, kw_only=True)

    has_sharp_guard = True

    @property
    def widths(self) -> Sequence[int]:
        return (self.second_width,)


@dataclass(frozen=True)
class TwoPartEstimator(DistributionEstimator):
    """The columns of the second part begin at ``second``."""

    second: int

    has_one_predictor = False

    @property
    def parts(self) -> list[slice]:
        return [slice(0, self.second), slice(self.second, self.full_width)]

    @property
    def informs_first(self) -> Array | None:
        """1 for the rows that say something of the first part and 0 for the others, unless all do."""
        return None

    @abstractmethod
    def working_responses(self) -> tuple[Array, Array]:
        """For each part, a rough response whose least squares fit shows which of its terms matter."""

    def bases(self, candidates: Sequence[Candidate]) -> Bases:
        first, second = (
            [one._replace(columns=tuple(k for k in one.columns if part.start <= k < part.stop)) for one in candidates]
            for part in self.parts
        )
        return orthonormal_bases(self.rows, first, self.informs_first).beside(orthonormal_bases(self.rows, second))

    def for_batch(self, likelihood: Likelihood, bases: Bases, axes: Array) -> Likelihood:
        width = int(axes[:, bases.second :].any(axis=(0, 1)).sum())
        return replace(cast(TwoPartLikelihood, likelihood), second_width=width)

    @cached_property
    def varying(self) -> Rows:
        """Each row twice, with the columns of one part each time, so that a column may be in both."""
        rows, x = self.rows.take(np.arange(len(self.rows)).repeat(2)), np.zeros((len(self.rows), 2, self.full_width))
        for k, part in enumerate(self.parts):
            x[:, k, part] = self.rows.x[:, part]
        y = np.column_stack([(values - values.mean()) / (values.std() or 1.0) for values in self.working_responses()])
        if (informs := self.informs_first) is not None:
            x[:, 0], y[:, 0] = x[:, 0] * informs[:, None], y[:, 0] * informs
        return replace(rows, x=x.reshape(len(rows), -1), y=y.ravel(), offset=None)


class TwoPartStudy(DistributionStudy[Settings]):
    """``part`` is the keyword of the second right-hand side, and the prefix of its terms."""

    part: ClassVar[str]

    def adopt_parts(
        self, formula: str, side: str, source: Source, options: Options, settings: Settings, levels: int = 1
    ) -> None:
        both = with_second_part(parse(formula), self.part, side)
        self.adopt(prepare(both, source, options, levels=levels), options, settings)
        (self.second,) = self.prepared.space.places[(self.part, False),]

    def uncentred(self, coef: Array, shift: Array) -> Array:
        moved = coef.copy()
        for part in (slice(0, self.second), slice(self.second, len(shift))):
            moved[..., part.start] -= coef[..., part] @ shift[part]
        return moved
