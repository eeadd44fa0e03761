"""GEE candidates on the batched engine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import LeaveOut
from macv_sm._core.fits import Fits
from macv_sm._engine.equations import Equations
from macv_sm._engine.leave_out import fit_block
from macv_sm._engine.sandwich import sandwich
from macv_sm._glm.estimator import FamilyEstimator
from macv_sm._glm.structures import Structure
from macv_sm._models.gee import criteria
from macv_sm._support import Array


@dataclass(frozen=True)
class GeeEstimator(FamilyEstimator):
    """``wave_positions`` are the times as numbers, for statsmodels structures that use distances."""

    structures: tuple[Structure, ...]
    wave_positions: Array | None

    @property
    def n_variants(self) -> int:
        return len(self.structures)

    def may_coincide(self, first: int, second: int) -> bool:
        sizes = self.rows.sizes
        symmetric = {"independence", "exchangeable", *(["ar1"] if sizes.max() <= 2 else [])}
        return sizes.min() == sizes.max() and {self.structures[first].kind, self.structures[second].kind} <= symmetric

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        structure = self.structures[candidates[0].variant]
        if self.via_statsmodels or not structure.batched:
            from macv_sm._glm.through_statsmodels import fit_one_by_one
            from macv_sm._models.gee.through_statsmodels import GeeFitter

            return fit_one_by_one(GeeFitter(self, structure), candidates, leave_out)
        return fit_block(self.equations(candidates, structure.correlation(self.rows)), leave_out)

    def solved_equations(self, candidates: Sequence[Candidate], coef: Array) -> tuple[Equations, Array, Array]:
        """The equations with the coordinates and alpha that solve them. One candidate unless batched."""
        structure = self.structures[candidates[0].variant]
        if structure.batched:
            equations = self.equations(candidates, structure.correlation(self.rows))
        else:
            from macv_sm._models.gee.through_statsmodels import GeeFitter

            equations = GeeFitter(self, structure).held_at(self.equations(candidates), coef[0])
        coordinates = equations.bases.coordinates(coef)
        alpha = equations.evaluate(coordinates, equations.bases.widths, None, np.ones(len(coef), bool)).alpha
        return equations, coordinates, alpha

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        equations, coordinates, alpha = self.solved_equations([candidate], coef[None])
        return equations.bases.coef_covariance(sandwich(equations, coordinates, alpha)[0], len(coef))

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        return criteria.quasi_information(self, candidates, coef)
