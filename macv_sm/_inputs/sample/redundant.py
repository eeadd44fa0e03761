"""Take out of the candidate set the terms and columns that absorbed effects, or dropped rows, leave nothing of."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from macv_sm._core.bases import added_span
from macv_sm._core.candidates.terms import Block
from macv_sm._core.rows import Rows
from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.prepared import Prepared, assemble
from macv_sm._process import quiet
from macv_sm._support import Array

# What is left of an absorbed column is rounding: this share of its spread, or of its size.
_OF_SPREAD, _OF_SIZE = 1e-8, 1e-13


def without_redundant(prepared: Prepared, within: Rows) -> Prepared | None:
    """Return the inputs without the terms or columns that are redundant, or None if there are no more.

    ``within`` has the full design with the effects partialled out.
    """
    space, design, rows = prepared.space, prepared.design, prepared.rows
    floors = (_OF_SPREAD * rows.x.std(axis=0) + _OF_SIZE * rows.magnitude) * np.sqrt(len(within))
    floors += design.rounding.errors
    idle = {
        block: _idle_columns(within.x, _baselines_last(design, block, columns), floors)
        for block, columns in space.places.items()
    }
    if not any(idle.values()):
        exact = design.rounding.removed_from(rows.x, within.x)
        limit = 1e-3 * design.rounding.errors.max(initial=0)  # what is left then is the error of the projection
        is_unchanged = exact is rows.x or (np.linalg.norm(exact - rows.x, axis=0) <= limit).all()
        return None if is_unchanged else replace(prepared, rows=replace(rows, x=exact))

    def own_blocks(position: int) -> set[Block]:
        base = {0, *space.margins[position]}
        return set(space.blocks(tuple(sorted({*base, position})))) - set(space.blocks(tuple(sorted(base))))

    dead = {block for block, columns in idle.items() if len(columns) == len(space.places[block])}
    live = [position for position in range(1, len(space.terms)) if position not in space.absorbed]
    absorbed = {position for position in live if (blocks := own_blocks(position) & idle.keys()) and blocks <= dead}
    if not absorbed:
        omitted = design.omitted | {design.patsy_names[column] for column in itertools.chain(*idle.values())}
        return assemble(prepared, space, prepared.subsets, omitted)
    subsets = prepared.subsets and list(
        dict.fromkeys(tuple(k for k in subset if k not in absorbed) for subset in prepared.subsets)
    )
    subsets = subsets and [subset for subset in subsets if subset]
    return assemble(prepared, replace(space, kept=space.kept - absorbed, absorbed=space.absorbed | absorbed), subsets)


def without_emptied(prepared: Prepared) -> Prepared:
    """Return the inputs without the terms that the dropping of rows with certain zeros has made redundant.

    Such a term is constant, or adds nothing to its margins.
    """
    while prepared.sample.zero_cells:
        x, places = prepared.rows.x, prepared.space.places
        within = x.copy()
        for block, columns in places.items():
            codes = {code for code, _ in block}
            margins = [k for other, held in places.items() if {code for code, _ in other} < codes for k in held]
            if margins:  # absorbed effects stand for a constant
                basis = added_span(np.column_stack([x[:, margins], np.full(len(x), bool(prepared.absorbed))]))
                within[:, columns] -= basis @ (basis.T @ x[:, columns])
        with quiet():  # the user has had the warnings about the data
            reduced = without_redundant(prepared, replace(prepared.rows, x=within))
        if reduced is None or reduced.design is prepared.design:
            break
        prepared = reduced
    return prepared


def _baselines_last(design: Design, block: Block, columns: Sequence[int]) -> list[int]:
    """Return the columns with the reference level's last, so that it is the one that a full coding loses."""
    factors = [design.factor(code) for code, is_full in block if is_full]
    baselines = [factor.labels(np.zeros(0, dtype=int), True)[factor.reference].name for factor in factors]
    return sorted(columns, key=lambda column: sum(name in design.patsy_names[column] for name in baselines))


def _idle_columns(within: Array, columns: list[int], floors: Array) -> list[int]:
    """Return the columns that add nothing to the span of the ones before them."""
    idle, axes = [], np.zeros((len(within), 0))
    for column in columns:
        rest = within[:, column]
        for _ in range(2 if axes.size else 0):
            rest = rest - axes @ (axes.T @ rest)
        if (size := np.linalg.norm(rest)) <= floors[column]:
            idle.append(column)
        elif column != columns[-1]:
            axes = np.column_stack([axes, rest / size])
    return idle
