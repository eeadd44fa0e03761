"""The one door to the compiled kernel, which serves the commonest equations. NumPy serves the rest, or all.

Both take the same steps, so their results agree to rounding. ``MACV_KERNEL`` may be 'numpy' or 'portable'.
"""

import contextlib
import functools
import importlib
import os
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from macv_sm._checks import choose
from macv_sm._core.progress import interruptible
from macv_sm._engine.estimating import fisher
from macv_sm._engine.estimating.correlations import Autoregressive, Correlation, Exchangeable
from macv_sm._engine.estimating.derivatives import Expanded, Sums, Totals
from macv_sm._engine.estimating.equations import Equations
from macv_sm._engine.estimating.fisher import Borrowed, Course, Reached
from macv_sm._engine.estimating.one_step import Measured
from macv_sm._engine.estimating.problems import Problems
from macv_sm._engine.estimating.row_models import GlmRows
from macv_sm._engine.estimating.tiered import EquationBounds
from macv_sm._support import Array

_STRUCTURES = {Correlation: "independent", Exchangeable: "exchangeable", Autoregressive: "serial"}
_FAMILIES: dict[tuple[str, tuple[float, ...]], str] = {
    ("logit", (0, 1, -1)): "logistic",
    ("log", (0, 1, 0)): "poisson",
    ("power", (1, 0, 0)): "gaussian",
}
# Empirical: wider than this, the work is all in matrix products, at which BLAS is better.
_MOST_COLUMNS = 160


def kernel() -> ModuleType | None:
    return _load(os.environ.get("MACV_KERNEL") or "auto")


def widest_kernel() -> ModuleType | None:
    return _widest(kernel())


@functools.cache
def _widest(found: ModuleType | None) -> ModuleType | None:
    if found is not None and found.__name__.endswith("avx2") and found.HAS_AVX512:
        with contextlib.suppress(ImportError):
            return importlib.import_module("macv_sm._engine.estimating.kernel.avx512")
    return found


def describe_kernel() -> str:
    if (module := kernel()) is not None:
        return f"compiled ({module.__name__.rpartition('.')[2]})"
    return "NumPy (no compiled kernel is installed)" if _load("auto") is None else "NumPy (set by MACV_KERNEL)"


@functools.cache
def _load(wanted: str) -> ModuleType | None:
    found = None
    if choose(wanted, ("auto", "portable", "numpy"), "MACV_KERNEL") != "numpy":
        try:
            found = importlib.import_module("macv_sm._engine.estimating.kernel.portable")
            if wanted == "auto" and found.HAS_AVX2:
                found = importlib.import_module("macv_sm._engine.estimating.kernel.avx2")
        except ImportError:
            pass
    return found


def _packed(equations: Equations) -> tuple[ModuleType, Any] | None:
    """Return the kernel and its copy of the rows, or None if it does not serve these equations."""
    model, layout, structure = equations.model, equations.layout, _STRUCTURES.get(type(equations.correlation))
    if not (isinstance(model, GlmRows) and model.scoring_is_newton and structure and equations.penalty is None):
        return None
    if not 0 < layout.q.shape[1] <= _MOST_COLUMNS or (module := kernel()) is None:
        return None
    if (module, structure) not in layout.packed:
        rows, family = layout.rows, module.FAMILIES[_FAMILIES[model.link.name, model.polynomial or (0, 0, 0)]]
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        columns = (np.asarray(values, dtype=float) for values in (layout.q, rows.y, offset, rows.root_weights))
        starts = rows.starts.astype(np.intp)
        layout.packed[module, structure] = module.Sample(*columns, starts, family, module.STRUCTURES[structure])
    return module, layout.packed[module, structure]


def _candidate_axes(equations: Equations) -> tuple[Array, Array]:
    return np.ascontiguousarray(equations.bases.axes.swapaxes(1, 2)), equations.bases.widths.astype(np.intp)


def _operations(equations: Equations, problems: int) -> int:
    """About how many one pass over the rows takes."""
    rows, width = equations.layout.q.shape
    return problems * rows * (2 * width**2 + 200)


def iterate(problems: Problems, course: Course) -> Reached:
    equations, count = problems.equations, len(problems)
    if (packed := _packed(equations)) is None:
        return fisher.iterate(problems, course)
    (module, sample), reached = packed, Reached.blank(problems)
    limits, is_lacking = np.zeros((count, 3)), np.zeros(count, dtype=bool)
    if equations.correlation.estimated:
        moments, widths, left_out = equations.moments, problems.widths, problems.left_out
        (pairs, rows), is_lacking = moments.divisors(widths, left_out).T, moments.lacks_pairs(widths, left_out)
        np.divide(rows, pairs, out=limits[:, 0], where=moments.has_pairs(left_out)[..., 0] & ~is_lacking)
        limits[:, 1], limits[:, 2] = moments.alpha_limits(left_out)
    work = functools.partial(
        module.Scorer(sample).iterate,
        *_candidate_axes(equations),
        problems.candidates.astype(np.intp),
        np.full(count, -1, dtype=np.intp) if problems.left_out is None else problems.left_out.astype(np.intp),
        limits,
        course._replace(borrowed=course.borrowed or Borrowed(np.zeros((0, 0, 0)), np.zeros(count, dtype=bool))),
        fisher.constants(equations),
        equations.eta_scale,
        equations.model.can_separate,
        reached,
    )
    interruptible(work, 5 * _operations(equations, count))
    return reached._replace(is_root=reached.is_root & ~is_lacking)


def bounds_at(point: Expanded) -> EquationBounds:
    packed = _packed(point.equations)
    return EquationBounds(point) if packed is None else _KernelBounds(point, module=packed[0], sample=packed[1])


@dataclass(kw_only=True)
class _KernelBounds(EquationBounds):
    module: ModuleType
    sample: Any

    @cached_property
    def _passes(self) -> Any:
        return self.module.Passes(self.sample, self.point.coordinates, self.point.alpha)

    @cached_property
    def _seal(self) -> Any:
        return self.module.Seal(self._passes, *_candidate_axes(self.point.equations))

    @cached_property
    def totals(self) -> Totals:
        sums, operations = Sums.blank(self.point), _operations(self.point.equations, len(self.point.coordinates))
        interruptible(lambda: self._passes.sum_up(*sums), operations)
        return Totals(self.point, sums)

    @cached_property
    def measured(self) -> Measured:
        equations, found = self.point.equations, Measured.blank(self.totals)
        shares = equations.moments.shares(equations.bases.widths, np.arange(equations.rows.n_units))
        self._passes.complete(self.totals, np.broadcast_to(shares, (len(found.steps), *shares.shape[1:])))
        interruptible(lambda: self._passes.newton(found), 3 * _operations(equations, len(found.steps)))
        return found

    def _iterate(self, candidates: Array, units: Array, steps: Array) -> tuple[Array, Array]:
        return self._seal.improve(*map(np.ascontiguousarray, (candidates, units, steps)))
