"""The whole input step for one formula: plan the candidates, read the sample, build the bank."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from macv_sm._core.pipeline import check_limits
from macv_sm._core.rows import Rows
from macv_sm._core.terms import Subset, TermSpace
from macv_sm._inputs.candidates import plan_candidates
from macv_sm._inputs.clusters import cluster_columns
from macv_sm._inputs.design import Design, bank_for
from macv_sm._inputs.formula import Formula
from macv_sm._inputs.options import Options
from macv_sm._inputs.response import Response, read_response, refuse_constant
from macv_sm._inputs.sample import Sample, read_sample
from macv_sm._inputs.scope import caller_scope
from macv_sm._support import Array
from macv_sm._types import Clusters, Column, Table
from macv_sm.exceptions import FormulaError, InputError

Source: TypeAlias = Callable[[Iterable[str]], Sample]
"""Gives the sample for the factors' code: from the caller's table, or from a saved file."""


def from_table(data: Table, options: Options, cluster: Clusters | None = None, **extras: Column | None) -> Source:
    extras.update(cluster_columns(cluster))
    return functools.partial(read_sample, data, scope=caller_scope(), extras=extras, missing=options.missing)


@dataclass(frozen=True)
class Prepared:
    formula: Formula
    sample: Sample
    response: Response
    design: Design
    space: TermSpace
    subsets: list[Subset] | None
    strategy: str
    rows: Rows


def prepare(
    formula: Formula,
    source: Source,
    options: Options,
    *,
    levels: int = 1,
    allow_trials: bool = False,
    penalised: bool = False,
    also_reads: Iterable[str] = (),
) -> Prepared:
    """``levels`` is how many candidates the estimator's axes make of each subset."""
    plan = plan_candidates(formula, options.candidates, options.keep, options.max_terms, options.max_candidates, levels)
    in_use = range(len(plan.space.terms)) if plan.subsets is None else sorted({*itertools.chain(*plan.subsets)})
    codes = [code for position in in_use for code in plan.space.terms[position]]
    sample = source([*formula.response, *itertools.chain(*plan.space.terms), *also_reads])
    if plan.subsets is not None:
        check_limits(len(plan.subsets) * levels, len(sample.index), options.max_candidates, options.max_memory)
    response = read_response(formula.response, sample, allow_trials=allow_trials)
    refuse_constant(response.values, response.name)
    design = Design(codes, sample)
    if not penalised and (splines := [code for code in design.codes if design.spline(code) is not None]):
        raise FormulaError(f"{splines[0]} is penalised, which only glm_average fits. Use bs() or cr() here.")
    bank, space = bank_for(design, plan.space, plan.subsets)

    weights = _positive(sample, "weights")
    if response.trials is not None:
        weights = response.trials * (1 if weights is None else weights)
    offset = total_offset({name: sample.numbers(name) for name in ("offset", "exposure")}, sample.extra_names)
    order = sample.order
    rows = Rows(
        y=response.values[order],
        x=bank[order],
        unit=sample.units.codes[order],
        magnitude=np.sqrt(np.einsum("nk,nk->k", bank, bank) / len(bank) + design.shift**2),
        offset=None if offset is None else offset[order],
        weights=None if weights is None else weights[order],
        wave=None if sample.time is None else sample.time.codes[order],
    )
    return Prepared(formula, sample, response, design, space, plan.subsets, plan.strategy, rows)


def _positive(sample: Sample, extra: str) -> Array | None:
    values = sample.numbers(extra)
    if values is not None and (values <= 0).any():
        raise InputError(
            f"The {extra} {sample.name_of(extra)!r} must be above 0, but has the value {values.min():g}. "
            "Remove those rows."
        )
    return values


def total_offset(given: Mapping[str, Array | None], names: Mapping[str, str]) -> Array | None:
    """offset + log(exposure)."""
    offset, exposure = given.get("offset"), given.get("exposure")
    if exposure is None:
        return offset
    if (exposure <= 0).any():
        raise InputError(
            f"The exposure {names.get('exposure', 'exposure')!r} must be above 0, but has the value "
            f"{np.nanmin(exposure):g}. Remove those rows."
        )
    return np.log(exposure) + (0 if offset is None else offset)
