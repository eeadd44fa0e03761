"""Linear programmes that settle whether a problem separates, and find a point inside eta's range.

A likelihood has no maximum if some direction d has A d >= 0, not all 0, and C d = 0 (Albert and Anderson, 1984). The
rows of A are those that gain without end as their predictor moves one way, and C has all the others. Maximising the
sum of A d decides that (Konis, 2007). The thresholds are empirical.
"""

import numpy as np

from macv_sm._core.levels import one_sided, only_events
from macv_sm._engine.estimating.equations import Equations
from macv_sm._engine.estimating.problems import Problems
from macv_sm._support import Array

# The share of the largest move in eta by which another row may move the wrong way, as rounding.
_SLACK = 1e-10
# Rows that a hint moves by less than this share are taken to lie on the separating plane.
_ON_PLANE = 1e-3
_ROWS_AT_ONCE = 400


def separates(problems: Problems, number: int, hint: Array) -> bool:
    """Whether some direction improves the fit of some rows without end, and harms no other row or penalty.

    ``hint`` is a direction to try first, which usually spares the programme.
    """
    equations = problems.equations
    axes, fitted = problems.dense(number)
    sides = equations.model.open_sides(equations.rows.y[fitted])
    if not sides.any():
        return False
    design = equations.bases.q[fitted] @ axes
    gains, held = (design * sides[:, None])[sides != 0], design[sides == 0]
    if equations.penalty is not None and equations.penalty.any():
        held = np.vstack([held, equations.penalty @ axes / np.abs(equations.penalty).max()])
    return gains_without_end(gains, held, np.nan_to_num(hint @ axes))


def separated_by_a_level(equations: Equations, without_a_unit: bool) -> Array:
    """A mask of the candidates that span the dummy of a level whose responses are all at one end of their range.

    That is the commonest separation, and seeing it here spares a large sample the many steps of a fit that drifts.
    A column with two values counts as a factor. ``without_a_unit`` also finds the levels that one unit alone redeems.
    """
    rows, bases = equations.rows, equations.bases
    found, sides = np.zeros(len(bases.widths), dtype=bool), equations.model.open_sides(rows.y)
    if not sides.any() or equations.penalty is not None:
        return found
    factors = [] if rows.factors is None else list(rows.factors.among(bases.union.tolist()).T)
    in_factors = frozenset().union(*rows.factors.columns) if rows.factors else frozenset()
    for column in (rows.x[:, k] for k in bases.union if k not in in_factors):
        if (
            len(set(column[:16].tolist())) <= 2
            and ((is_high := column == column.max()) | (column == column.min())).all()
        ):
            factors.append(is_high.astype(int))
    for levels in factors:
        is_separated = one_sided(levels, sides) | (without_a_unit and only_events(levels, rows.unit, sides))
        for level in np.unique(levels[is_separated]).tolist():
            dummy = 1.0 * (levels == level)
            found |= ((dummy @ bases.q @ bases.axes) ** 2).sum(axis=1) > (1 - _SLACK) * dummy.sum()
    return found


def gains_without_end(gains: Array, held: Array, hint: Array) -> bool:
    """Whether some d has ``gains`` d >= 0, not all 0, and ``held`` d = 0."""
    if not len(gains) or not (free := _null_space(held)).size:
        return False
    # Once a mean has rounded to 0 or 1, scoring's step can point either way along the direction.
    for way in (hint, -hint):
        if _proves(way, gains, held, _SLACK) or _proves(_aligned(way, gains, held), gains, held, _SLACK):
            return True

    found = _by_cutting_planes(gains @ free)
    # Where that is too close to call, trust the hint if it nearly separates.
    return _proves(hint, gains, held, np.sqrt(_SLACK)) if found is None else found


def _by_cutting_planes(gains: Array) -> bool | None:
    """Maximise the total gain, with no row's below 0. Few rows bind, so only those that a solution violates are added.

    The directions form a cone, so with the total capped at 1 the optimum is 0 or 1. None means that HiGHS failed.
    """
    from scipy.optimize import linprog

    total, at_once = gains.sum(axis=0), max(_ROWS_AT_ONCE, 4 * gains.shape[1])
    is_used = np.arange(len(gains)) % -(-len(gains) // at_once) == 0
    while True:
        found = linprog(
            -total,
            A_ub=np.vstack([-gains[is_used], total]),
            b_ub=np.append(np.zeros(np.count_nonzero(is_used)), 1.0),
            bounds=(None, None),
            options={"primal_feasibility_tolerance": _SLACK},
        )
        if found.status != 0:
            return None
        gained = np.where(is_used, 0.0, gains @ found.x)
        if -found.fun < 0.5 or gained.min() >= -_SLACK:
            return bool(-found.fun >= 0.5)
        worst = np.argsort(gained)[:at_once]
        is_used[worst[gained[worst] < 0]] = True


def _proves(direction: Array, gains: Array, held: Array, slack: float) -> bool:
    gained, disturbed = gains @ direction, np.abs(held @ direction).max(initial=0.0)
    return bool(max(-gained.min(), disturbed) < slack * gained.max())


def _aligned(direction: Array, gains: Array, held: Array) -> Array:
    """The nearest direction that leaves alone the rows which ``direction`` hardly moves."""
    gained = gains @ direction
    free = _null_space(np.vstack([gains[gained < _ON_PLANE * gained.max()], held]))
    return free @ (direction @ free)


def _null_space(rows: Array) -> Array:
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return vectors[:, values <= 1e-12 * values[-1]]


def inner_point(problems: Problems, number: int) -> Array:
    """Coordinates that keep every eta a natural unit inside its range, or as far as can be. NaN if none do."""
    from scipy.optimize import linprog

    equations = problems.equations
    axes, fitted = problems.dense(number)
    design, scale = equations.bases.q[fitted] @ axes, equations.eta_scale
    offset = np.zeros(len(design)) if equations.rows.offset is None else equations.rows.offset[fitted]
    # side (eta - edge) + margin <= 0, for each finite edge.
    edges = [(side, edge) for side, edge in zip((-1.0, 1.0), equations.model.eta_range) if np.isfinite(edge)]
    found = linprog(
        np.append(np.zeros(axes.shape[1]), -1.0),
        A_ub=np.vstack([np.column_stack([side * design, np.ones(len(design))]) for side, _ in edges]),
        b_ub=np.concatenate([side * (edge - offset) / scale for side, edge in edges]),
        bounds=[(None, None)] * axes.shape[1] + [(0.0, 1.0)],
    )
    return scale * axes @ found.x[:-1] if found.status == 0 else np.full(len(axes), np.nan)
