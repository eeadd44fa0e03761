"""A factor's coefficients as contrasts with its reference level, as an event study shows them."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from macv_sm._checks import suggestion
from macv_sm._core.candidates.terms import Block
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import of_constraints, param_names
from macv_sm._inference.variance import variance_of
from macv_sm._inference.wald import Inference
from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.formula.scope import names_in
from macv_sm._support import Array, listing
from macv_sm.exceptions import InputError, UnavailableError


class Event(NamedTuple):
    """The ``matrix`` gives each of the ``levels`` in terms of the parameters. A baseline's row is 0."""

    term: str
    variable: str
    levels: tuple[Hashable, ...]
    matrix: Array

    def inference(self, record: FittedAverage) -> Inference:
        return of_constraints(record, variance_of(record), self.matrix)


def _name(block: Block) -> str:
    return ":".join(code for code, _ in block)


def _leading_factor(design: Design, block: Block) -> str | None:
    """Return the block's factor with the most levels, if the others are single columns or have two levels."""
    sizes = {code: len(design.factor(code).levels or ()) for code, _ in block}
    code = max(sizes, key=sizes.__getitem__, default=None)
    are_single = all(design.factor(other).width(design.encoded(other), False) == 1 for other in sizes if other != code)
    return code if code and sizes[code] and are_single else None


def event_of(record: FittedAverage, variable: str) -> Event:
    """``variable`` is a term that has a factor, or a variable whose factor is in one term only."""
    design, width = record.study.explanatory_design(), len(param_names(record))
    if record.study.levels is not None and any(record.study.estimator.companions):
        raise UnavailableError("A factor has coefficients for each category here. Draw get_means(variable).plot().")
    factors = {block: code for block in design.blocks if (code := _leading_factor(design, block))}
    chosen = [block for block in factors if _name(block).replace(" ", "") == str(variable).replace(" ", "")]
    if not chosen and ":" in str(variable):  # an interaction, with its factors coded in any way
        wanted = {name for term in parse(variable, response=False).terms for code in term for name in names_in(code)[0]}
        read = {block: {name for code, _ in block for name in design.factor(code).term.columns} for block in factors}
        chosen = [block for block in factors if read[block] == wanted]
    chosen = chosen or [
        block for block, code in factors.items() if variable in (code, *design.factor(code).term.columns)
    ]
    if not chosen:
        hint = suggestion(variable, map(_name, factors)) if factors else "Write the variable as C(...) in the formula."
        raise InputError(f"The formula has no factor {variable!r}. {hint}")
    if len(names := list(dict.fromkeys(map(_name, chosen)))) > 1:
        raise InputError(f"{variable} is in several terms. Name the one to draw: {listing(names)}.")
    if len(chosen) > 1:
        raise InputError(f"The candidates code {names[0]} in several ways. Draw get_means(...).plot() instead.")
    factor = design.factor(code := factors[chosen[0]])
    rows = design.rows_by_level(chosen[0], code)
    # Beside absorbed effects, the baseline is the level whose column was collinear with them.
    reference = factor.reference if rows.any(axis=1).all() else int(np.argmin(rows.any(axis=1)))
    matrix = np.pad(rows - rows[reference], [(0, 0), (0, width - rows.shape[1])])
    return Event(names[0], ", ".join(factor.term.columns), factor.levels or (), matrix)
