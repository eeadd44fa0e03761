"""The whole input step for one formula: plan the candidates, read the sample, build the full design."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeAlias

import numpy as np

from macv_sm._core.candidates.terms import Subset, TermSpace
from macv_sm._core.footprint import check_matrix
from macv_sm._core.rows import Factors, Rows
from macv_sm._inputs.candidates import plan_candidates
from macv_sm._inputs.formula.design import Design, full_design_for
from macv_sm._inputs.formula.parsing import Formula, Term
from macv_sm._inputs.options import Options
from macv_sm._inputs.sample.absorbed import AbsorbedFactor, absorbed_factors, level_starts
from macv_sm._inputs.sample.clusters import can_leave_out, levels_of_factors, units_are_open
from macv_sm._inputs.sample.response import Response, Scale, read_categories, read_response, refuse_constant
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.sample.uninformative import informative_sample
from macv_sm._process import quiet
from macv_sm._support import Array
from macv_sm.exceptions import FormulaError, InputError

Source: TypeAlias = Callable[[Iterable[str]], Sample]
"""Gives the sample for the factors' code: from the caller's table, or from a saved file."""


@dataclass(frozen=True)
class Inputs:
    """What is known before any column is built. ``ends`` is the range of the response."""

    formula: Formula
    sample: Sample
    response: Response
    strategy: str
    absorbed: list[AbsorbedFactor]
    ends: tuple[float, float]


@dataclass(frozen=True)
class Prepared(Inputs):
    design: Design
    space: TermSpace
    subsets: list[Subset] | None
    rows: Rows

    @property
    def narrowest_columns(self) -> tuple[int, ...]:
        """The columns of the candidate with the fewest terms."""
        return self.space.columns(min(self.subsets or [tuple(sorted(self.space.kept))], key=len))


def prepare(
    formula: Formula,
    source: Source,
    options: Options,
    *,
    levels: int = 1,
    allow_trials: bool = False,
    response_columns: int = 1,
    penalised: bool = False,
    also_reads: Sequence[str] = (),
    ends: tuple[float, float] = (-np.inf, np.inf),
    absorb: Sequence[str] = (),
    without: Array | None = None,
    scale: Scale | None = None,
    reader: Callable[[Sample], Response] | None = None,
    has_baseline: bool = False,
) -> Prepared:
    """``levels`` is how many candidates the estimator's axes make of each subset.

    The rows that ``without`` masks are dropped as uninformative, with any others that are. With a ``scale`` the
    response is categories. An ordinal one's cut points stand for the intercept, as absorbed effects do, and the hazard
    of a model that ``has_baseline``. A family with a response of its own gives its ``reader``.
    """
    lacks_intercept = bool(absorb) or scale == "ordinal" or has_baseline
    formula = replace(formula, intercept=True) if lacks_intercept else formula
    plan = plan_candidates(formula, options, levels)
    space, subsets = plan.space, plan.subsets
    if lacks_intercept:
        space = replace(space, absorbed=frozenset({0}))
        subsets = subsets and [tuple(sorted({0, *subset})) for subset in subsets]
    codes = [code for code in itertools.chain(*space.terms) if code != formula.part]
    sample = source([*formula.response, *codes, *also_reads])
    if subsets is not None:
        check_matrix(len(subsets) * levels, len(sample.index))

    def response_in(rows: Sample) -> Response:
        if reader is not None:
            return reader(rows)
        if scale is None:
            return read_response(formula.response, rows, allow_trials=allow_trials, columns=response_columns)
        return read_categories(formula.response, rows, scale)

    response, absorbed = response_in(sample), absorbed_factors(absorb, sample)
    refuse_constant(y := response.values, response.name)
    if scale == "ordinal" or len(response.levels) == 2:
        ends = 0, len(response.levels) - 1
    if sample.is_fresh and ends[0] <= y.min() and y.max() <= ends[1]:  # else the family refuses it
        has_constant = 0 in space.kept if subsets is None else all(0 in subset for subset in subsets)
        terms = [*[()] * has_constant, *filter(None, _terms_in_use(space, subsets))]
        informative = informative_sample(sample, absorbed, terms, response, ends, without)
        if informative is not sample:
            sample = informative
            with quiet():
                response, absorbed = response_in(sample), absorbed_factors(absorb, sample)
    inputs = Inputs(formula, sample, response, plan.strategy, absorbed, ends)
    if sample.is_fresh and "cluster" in sample.extras and units_are_open(sample, options):
        prepared = _by_clusters_if_possible(inputs, space, subsets, also_reads)
    else:
        prepared = assemble(inputs, space, subsets)
    if not penalised and (splines := [code for code in prepared.design.codes if prepared.design.spline(code)]):
        where = "is not fitted beside absorbed effects" if absorb else "only glm_average fits"
        raise FormulaError(f"{splines[0]} is penalised, which {where}. Use bs() or cr() here.")
    return prepared


def _by_clusters_if_possible(
    inputs: Inputs, space: TermSpace, subsets: list[Subset] | None, also_reads: Sequence[str]
) -> Prepared:
    """The rows stay the units if this model, or one behind it that ``also_reads`` factors, has terms for clusters."""
    prepared = assemble(replace(inputs, sample=inputs.sample.by_clusters()), space, subsets)
    rows, factors = prepared.rows, levels_of_factors(also_reads, prepared.sample)
    if can_leave_out(rows.unit, rows, prepared.narrowest_columns, factors):
        return prepared
    with quiet():  # the user has had the warnings about the columns
        return assemble(inputs, space, subsets)


def _terms_in_use(space: TermSpace, subsets: list[Subset] | None) -> list[Term]:
    in_use = range(len(space.terms)) if subsets is None else sorted({*itertools.chain(*subsets)})
    return [space.terms[position] for position in in_use if position not in space.absorbed]


def assemble(
    inputs: Inputs, space: TermSpace, subsets: list[Subset] | None, omitted: frozenset[str] = frozenset()
) -> Prepared:
    """Build the full design, without the ``omitted`` columns, and sort the rows."""
    sample, response, order = inputs.sample, inputs.response, inputs.sample.order
    codes = itertools.chain(*_terms_in_use(space, subsets), *(cells.codes for cells in sample.zero_cells))
    design = Design(codes, sample, omitted, space.part)
    full_design, space = full_design_for(design, space, subsets, may_centre=not inputs.absorbed)
    weights = sample.numbers("weights")
    if "strata" in sample.extras and weights is not None and (weights == 0).any():
        raise InputError(
            "Some weights are 0. To study part of a survey, keep its weights, and make the response missing outside "
            "that part. The clusters of those rows then stay in the design."
        )
    _require_positive(weights, "weights", sample.extra_names)
    if response.trials is not None:
        weights = response.trials * (1 if weights is None else weights)
    offset = total_offset({name: sample.numbers(name) for name in ("offset", "exposure")}, sample.extra_names)
    starts, absorbed = level_starts(inputs.absorbed), inputs.absorbed
    cases = None if sample.cases is None else sample.cases[order]
    rows = Rows(
        y=response.values[order],
        x=full_design[order],
        unit=sample.units.codes[order],
        magnitude=np.sqrt(np.einsum("nk,nk->k", full_design, full_design) / len(full_design) + design.shift**2),
        offset=None if offset is None else offset[order],
        weights=None if weights is None else weights[order],
        counts=cases,
        cases=cases,
        wave=None if sample.time is None else sample.time.codes[order],
        factors=_main_effects(design, space),
        absorbed=np.column_stack([factor.codes[order] for factor in absorbed]) + starts[:-1] if absorbed else None,
        ends=inputs.ends,
        further=None if response.further is None else response.further[order],
        is_nominal=bool(response.levels) and np.isinf(inputs.ends[0]),
    )
    given = {field.name: getattr(inputs, field.name) for field in fields(Inputs)}
    return Prepared(**given, design=design, space=space, subsets=subsets, rows=rows)


def _main_effects(design: Design, space: TermSpace) -> Factors:
    columns: dict[str, frozenset[int]] = {}
    for block, places in space.places.items():
        if len(block) == 1 + ((space.part, False) in block) and (code := block[-1][0]) in space.categorical:
            columns[code] = columns.get(code, frozenset()).union(places)
    order = design.sample.order
    levels = np.array([design.encoded(code)[order] for code in columns], dtype=int).reshape(-1, len(order))
    return Factors(levels.T, tuple(columns.values()))


def _require_positive(values: Array | None, extra: str, names: Mapping[str, str]) -> None:
    if values is not None and (values <= 0).any():
        raise InputError(
            f"The {extra} {names.get(extra, extra)!r} must be above 0, but has the value {np.nanmin(values):g}. "
            "Remove those rows."
        )


def total_offset(given: Mapping[str, Array | None], names: Mapping[str, str]) -> Array | None:
    """offset + log(exposure)."""
    offset, exposure = given.get("offset"), given.get("exposure")
    if exposure is None:
        return offset
    _require_positive(exposure, "exposure", names)
    return np.log(exposure) + (0 if offset is None else offset)
