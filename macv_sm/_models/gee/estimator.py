"""GEE candidates on the batched engine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from macv_sm._core.bases import orthonormal_bases
from macv_sm._core.candidates import Axis, Candidate, blocks_of
from macv_sm._core.estimator import largest_model_scale
from macv_sm._core.fits import FitFailed, Fits
from macv_sm._core.one_by_one import fit_each
from macv_sm._core.steps import Steps
from macv_sm._core.tiers import LeaveOut
from macv_sm._engine.correlations import Correlation
from macv_sm._engine.deletion import deletion_steps
from macv_sm._engine.equations import Equations, build_equations
from macv_sm._engine.leave_out import fit_block
from macv_sm._engine.sandwich import sandwich
from macv_sm._engine.weighting import at_mean_weight_one
from macv_sm._glm.estimator import FamilyEstimator
from macv_sm._glm.structures import Structure, structure_axis
from macv_sm._models.gee.criteria import qic_traces
from macv_sm._support import Array
from macv_sm._weights.problem import summed_losses

_MOST_REFITS = 200


@dataclass(frozen=True)
class GeeEstimator(FamilyEstimator):
    """``wave_positions`` are the times as numbers, for statsmodels structures that use distances."""

    structures: tuple[Structure, ...]
    wave_positions: Array | None

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (structure_axis(self.structures),)

    def structure_of(self, candidate: Candidate) -> Structure:
        return self.structures[candidate.levels[0]]

    def equations(self, candidates: Sequence[Candidate], correlation: Correlation | None = None) -> Equations:
        bases = orthonormal_bases(self.rows, candidates)
        return build_equations(at_mean_weight_one(self.rows), bases, self.family.rows, correlation or Correlation())

    def may_coincide(self, first: Candidate, second: Candidate) -> bool:
        sizes = self.rows.sizes
        symmetric = {"independence", "exchangeable", *(["ar1"] if sizes.max() <= 2 else [])}
        return (
            sizes.min() == sizes.max() and {self.structure_of(first).kind, self.structure_of(second).kind} <= symmetric
        )

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        structure = self.structure_of(candidates[0])
        if self.via_statsmodels or not structure.batched:
            return fit_each(self, candidates, self._by_statsmodels, leave_out)
        return fit_block(self.equations(candidates, structure.correlation(self.rows)), leave_out)

    def _by_statsmodels(self, candidate: Candidate, leave_out: LeaveOut | None) -> Fits:
        from macv_sm._glm.through_statsmodels import fit_through
        from macv_sm._models.gee.through_statsmodels import GeeFitter

        if reason := self.structure_of(candidate).unusable:
            raise FitFailed(reason)
        fitter = GeeFitter(self.family, self.structure_of(candidate), self.wave_positions)
        return fit_through(fitter, self.equations([candidate]), leave_out)

    def solved_equations(self, candidates: Sequence[Candidate], coef: Array) -> tuple[Equations, Array, Array]:
        """The equations with the coordinates and alpha that solve them. One candidate unless batched."""
        structure = self.structure_of(candidates[0])
        if structure.batched:
            equations = self.equations(candidates, structure.correlation(self.rows))
        else:
            from macv_sm._models.gee.through_statsmodels import GeeFitter

            fitter = GeeFitter(self.family, structure, self.wave_positions)
            equations = fitter.held_at(self.equations(candidates), coef[0])
        coordinates = equations.bases.coordinates(coef)
        alpha = equations.evaluate(coordinates, equations.bases.widths, None, np.ones(len(coef), bool)).alpha
        return equations, coordinates, alpha

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        equations, coordinates, alpha = self.solved_equations([candidate], coef[None])
        return equations.bases.coef_covariance(sandwich(equations, coordinates, alpha)[0], len(coef))

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        """Only refits estimate again a working correlation that is not batched. That matters with few clusters."""
        steps = deletion_steps(*self.solved_equations([candidate], coef[None]), exact)
        clusters = self.rows.n_units if self.rows.cluster is None else self.rows.cluster.max() + 1
        if self.structure_of(candidate).batched or (clusters > _MOST_REFITS and not exact):
            return steps
        return replace(steps, to_refit=np.ones(self.rows.n_units, dtype=bool), rough=0)

    @property
    def ties_rows(self) -> bool:
        return any(structure.kind != "independence" for structure in self.structures)

    @property
    def takes_fractions(self) -> bool:
        return super().takes_fractions and all(structure.batched for structure in self.structures)

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        """(deviance + 2 trace) / phi, with one phi: 1 for binary and count data, else the largest model's."""
        rows, family = at_mean_weight_one(self.rows), self.family
        deviance, pan, modified, pearson = np.empty((4, len(candidates)))
        size = self.block_size if all(structure.batched for structure in self.structures) else 1
        for block in blocks_of(candidates, size):
            members = [candidates[position] for position in block]
            deviance[block] = summed_losses(rows.y, self.predict(members, coef[block]), family.loss, rows.total_weights)
            pan[block], modified[block], pearson[block] = qic_traces(*self.solved_equations(members, coef[block]))
        scale = 1.0 if family.has_unit_scale else largest_model_scale(rows, candidates, pearson)
        return {"qic": (deviance + 2 * pan) / scale, "qic_modified": (deviance + 2 * modified) / scale}
