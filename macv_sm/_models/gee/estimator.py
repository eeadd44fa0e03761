"""GEE candidates on the batched engine, and their QIC."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from macv_sm._core.bases import Bases, orthonormal_bases, restricted_inverse
from macv_sm._core.candidates.candidate import Axis, Candidate, blocks_of
from macv_sm._core.deletion.steps import Steps
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import largest_model_scale
from macv_sm._core.fits import FitFailed, Fits
from macv_sm._engine.estimating.correlations import cross
from macv_sm._engine.estimating.equations import Equations, build_equations
from macv_sm._engine.estimating.unit_arrays import Chunk
from macv_sm._engine.weighting import at_mean_weight_one
from macv_sm._families.estimator import FamilyEstimator
from macv_sm._families.structures import Structure, structure_axis
from macv_sm._support import Array
from macv_sm._weights.problem import summed_losses

_MOST_REFITS = 200
_MOST_HELD = 1 << 15
_MOST_VISITS = 500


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

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        """Each part of a correlation is a parameter too. A structure with no closed form has whole matrices."""
        rows, most = self.rows, 0.0
        longest = int(rows.sizes.max())
        for structure in self.structures:
            parts = structure.most_parts(rows)
            most = max(
                most, count * (8 * (width + parts) ** 2) + 6 * parts * (len(rows) + min(parts, longest) * longest)
            )
            if structure.kind in ("other", "fixed") or self.via_statsmodels:
                most = max(most, 8.0 * longest**2)
            elif structure.kind == "unstructured":  # the units may each have a matrix of their own
                most += 4 * count * min(len(rows), 1 << 15) * longest + min(1 << 24, 16 * parts * len(rows))
        return super().working_numbers(count, width, leave_out) + most

    @property
    def less_memory(self) -> str:
        if all(structure.kind in ("independence", "exchangeable", "ar1") for structure in self.structures):
            return super().less_memory
        return "Use fewer terms, or a cov_struct such as 'ar1' or 'exchangeable'"

    def independent_equations(self, candidates: Sequence[Candidate]) -> Equations:
        return build_equations(at_mean_weight_one(self.rows), self._bases(candidates), self.family.rows)

    @cached_property
    def _held_bases(self) -> dict[tuple[tuple[int, ...], ...], Bases]:
        return {}

    def _bases(self, candidates: Sequence[Candidate]) -> Bases:
        """Return the candidates' orthonormal bases.

        All working correlations and the criteria ask for the same ones. A small sample holds on to the latest.
        """
        key = tuple(candidate.columns for candidate in candidates)
        if (bases := self._held_bases.get(key)) is None:
            bases = orthonormal_bases(self.rows, candidates)
            if bases.q.size + bases.to_coef.size <= _MOST_HELD:
                self._held_bases.clear()
                self._held_bases[key] = bases
        return bases

    @cached_property
    def _symmetric_kinds(self) -> set[str]:
        """The structures that treat all rows of all subjects alike."""
        sizes = self.rows.sizes
        if sizes.min() < sizes.max():
            return set()
        return {"independence", "exchangeable", *(["ar1"] if sizes.max() <= 2 else [])}

    def may_coincide(self, first: Candidate, second: Candidate) -> bool:
        return {self.structure_of(first).kind, self.structure_of(second).kind} <= self._symmetric_kinds

    def do_coincide(self, pair: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> bool:
        """Fits with nearly equal alphas are close in any design, but part once a subject is left out.

        So their difference must be negligible beside that of their alphas. The limits are empirical.
        """
        fitted, alpha = self.predict(pair, coef), np.nan_to_num(stats.get("alpha", np.zeros(2)))
        allowed = min(1e-6, 1e-5 * abs(alpha[0] - alpha[1]) + 1e-13)
        return bool(np.abs(fitted[0] - fitted[1]).max() <= allowed * self.rows.spread)

    def _by_statsmodels(self, candidate: Candidate, leave_out: LeaveOut | None) -> Fits:
        from macv_sm._families.through_statsmodels import fit_through
        from macv_sm._models.gee.through_statsmodels import GeeFitter

        if reason := self.structure_of(candidate).unusable:
            raise FitFailed(reason)
        fitter = GeeFitter(self.family, self.structure_of(candidate), self.wave_positions)
        return fit_through(fitter, self.independent_equations([candidate]), leave_out)

    def equations_at(self, candidates: Sequence[Candidate], coef: Array) -> Equations:
        """A working correlation that only statsmodels knows is held at its estimate, for one candidate."""
        if (structure := self.structure_of(candidates[0])).batched:
            return self.equations(candidates)
        from macv_sm._models.gee.through_statsmodels import GeeFitter

        fitter = GeeFitter(self.family, structure, self.wave_positions)
        return fitter.held_at(self.independent_equations(candidates), coef[0])

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        """With few clusters, a working correlation of many parts is estimated again without each, by refits."""
        structure, rows = self.structure_of(candidate), self.rows
        exact = exact or (
            (structure.is_patterned or not structure.batched)
            and (rows.n_units if rows.cluster is None else rows.cluster.max() + 1) <= _MOST_REFITS
        )
        refits_all = exact and (not structure.batched or (structure.is_patterned and rows.cluster is not None))
        steps = super().deletion_steps(candidate, coef, exact and not refits_all)
        return replace(steps, to_refit=np.ones(rows.n_units, dtype=bool), rough=0) if refits_all else steps

    @property
    def ties_rows(self) -> bool:
        return any(structure.kind != "independence" for structure in self.structures)

    @property
    def takes_fractions(self) -> bool:
        return super().takes_fractions and all(structure.batched for structure in self.structures)

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        """Return QIC and the modified QIC, each of which is (deviance + 2 trace) / phi.

        All candidates share one phi: 1 for binary and count data, and else the largest model's.
        """
        rows, family = at_mean_weight_one(self.rows), self.family
        deviance, pan, modified, pearson = np.empty((4, len(candidates)))
        size = self.block_size if all(structure.batched for structure in self.structures) else 1
        for block in blocks_of(candidates, size):
            members = [candidates[position] for position in block]
            deviance[block] = summed_losses(rows.y, self.predict(members, coef[block]), family.loss, rows.total_weights)
            if self.structure_of(members[0]).unusable:  # only a saved average has such a fit
                pan[block], modified[block], pearson[block] = np.nan, np.nan, np.inf
                continue
            equations = self.equations_at(members, coef[block])
            alpha = stats["alpha"][block] if "alpha" in stats else None
            pan[block], modified[block], pearson[block] = qic_traces(*equations.solved_by(coef[block], alpha))
        scale = 1.0 if family.has_unit_scale else largest_model_scale(rows, candidates, pearson)
        return {"qic": (deviance + 2 * pan) / scale, "qic_modified": (deviance + 2 * modified) / scale}


def qic_traces(equations: Equations, coordinates: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """Return the penalties of Pan's QIC and of the modified QIC, and the Pearson statistic.

    They are tr(Omega V), with V the sandwich over units, and tr(H^-1 sum X' a K C a X), with C an empirical covariance
    by visit.
    """
    rows, correlation, unit_weights = equations.rows, equations.correlation, equations.moments.unit_weights
    count, size = coordinates.shape
    # Irregular times would give every row its own wave; positions within the subject serve then.
    regular = rows.wave is not None and rows.wave.max() < 2 * rows.sizes.max()
    visit = rows.wave if regular and rows.wave is not None else rows.visit
    visits = int(visit.max()) + 1
    by_visit = visits <= _MOST_VISITS

    def spread(chunk: Chunk, values: Array) -> Array:
        """Return the values by visit, (..., visits, n), from those by position within the subject, (..., m, n)."""
        if len(chunk.y) == visits and (visit[chunk.rows] == np.arange(visits)[:, None]).all() and chunk.real.all():
            return values
        result = np.zeros((*values.shape[:-2], visits, values.shape[-1]))
        result[..., visit[chunk.rows[chunk.real]], np.nonzero(chunk.real)[1]] = values[..., chunk.real]
        return result

    held = [equations.scoring(chunk, coordinates) for chunk in equations.chunks] if len(equations.chunks) <= 2 else []

    def scored() -> Iterator[tuple[Chunk, Array, Array]]:
        for number, chunk in enumerate(equations.chunks):
            yield chunk, *(held[number] if held else equations.scoring(chunk, coordinates))[:2]

    products, seen = np.zeros(()), np.zeros(())
    for chunk, _, r in scored() if by_visit else ():
        placed, present = spread(chunk, r), spread(chunk, chunk.real).astype(float)
        products = products + placed @ placed.swapaxes(1, 2)
        seen = seen + (present * chunk.counts * unit_weights[chunk.units]) @ present.T
    empirical = products / np.where(seen > 0, seen, 1)
    (omega, information, meat, middle), pearson = np.zeros((4, count, size, size)), np.zeros(count)
    for chunk, a, r in scored():
        solved, a_x = correlation.solved(alpha, chunk, r), a[:, None] * chunk.q
        k_a_x, scores = solved.inverse(a_x), chunk.unit_totals(a * solved.value)
        omega += cross(a_x, a_x)
        information += cross(k_a_x, a_x)
        meat += (scores / chunk.counts) @ scores.swapaxes(1, 2)
        pearson += np.einsum("bmn,bmn->b", r, r)
        if by_visit:  # a score's variance has the square of its weight
            k_a_x = k_a_x if rows.weights is None else k_a_x * unit_weights[chunk.units]
            middle += cross(spread(chunk, k_a_x), empirical[:, None] @ spread(chunk, a_x))
    bread = restricted_inverse(information, equations.bases.axes)
    modified = np.einsum("bkl,blk->b", bread, middle) if by_visit else np.full(count, np.nan)
    return np.einsum("bkl,blk->b", omega, bread @ meat @ bread), modified, pearson
