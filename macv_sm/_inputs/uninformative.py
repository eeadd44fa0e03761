"""Drop the rows that say nothing about the slopes: those of singletons, and of levels with an infinite effect."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._core.levels import one_sided
from macv_sm._inputs.absorbed import AbsorbedFactor
from macv_sm._inputs.columns import complete_column
from macv_sm._inputs.factors import declared_levels
from macv_sm._inputs.response import Response
from macv_sm._inputs.sample import Sample, Uninformative
from macv_sm._support import Array, counted, listing
from macv_sm.exceptions import InputError

_ALL = ("all zeros", "all ones")


class _Factor(NamedTuple):
    name: str
    codes: Array
    labels: pd.Index
    is_absorbed: bool


def _formula_factors(codes: Iterable[str], sample: Sample) -> list[_Factor]:
    """Not one whose levels or contrasts are spelt out, as they would no longer fit."""
    factors = []
    for code in codes:
        value = sample.value(code)
        declared = value.declared
        if value.is_numeric or value.data.ndim != 1 or value.missing.any():
            continue
        if declared is None or (declared.levels is None and not hasattr(declared.contrast, "matrix")):
            labels = pd.Index(list(declared_levels(value)), tupleize_cols=False)
            factors.append(_Factor(code, labels.get_indexer(complete_column(value.data).astype(object)), labels, False))
    return [factor for factor in factors if len(factor.labels) > 2 and factor.codes.min() >= 0]


def _one_sided_rows(factor: _Factor, sample: Sample, rows: Array, sides: Array) -> Array:
    """In the formula they go only if the factor keeps its reference and a contrast. Otherwise it separates."""
    is_lost = one_sided(codes := factor.codes[rows], sides[rows])
    if factor.is_absorbed:
        return is_lost
    contrast = getattr(sample.value(factor.name).declared, "contrast", None)
    named = getattr(contrast, "reference", getattr(contrast, "omit", None))
    is_fixed = isinstance(contrast, list | tuple | np.ndarray) or (
        named is not None and (named not in factor.labels or named in factor.labels[codes[is_lost]])
    )
    return is_lost & (len(np.unique(codes[~is_lost])) >= 2 and not is_fixed)


def informative_sample(
    sample: Sample,
    absorbed: list[AbsorbedFactor],
    main_effects: Iterable[str],
    response: Response,
    sides: Array,
    also: Array | None,
) -> Sample:
    """``sides`` is as in ``_core.levels``. ``also`` masks rows that the absorbed factors separate only together."""
    factors = [_Factor(own.name, own.codes, own.labels, True) for own in absorbed]
    factors += _formula_factors(main_effects, sample) if sides.any() else []
    y = response.values
    kept, reasons = np.ones(len(y), dtype=bool), {}
    if also is not None:
        kept[also], reasons["that the absorbed effects together predict perfectly"] = False, np.flatnonzero(also)
    before = -1
    while 0 < kept.sum() != before:
        before = kept.sum()
        for factor in factors:
            rows = np.flatnonzero(kept)
            is_alone = (np.bincount(factor.codes[rows]) == 1)[factor.codes[rows]] & factor.is_absorbed
            found = {f"alone in their level of {factor.name}": rows[is_alone]}
            is_lost = _one_sided_rows(factor, sample, rows, sides) & ~is_alone
            for value in np.unique(y[rows[is_lost]]).tolist():
                what = f"always {response.levels[int(value)]!r}" if response.levels else _ALL[value != 0]
                found[f"in levels of {factor.name} where the response is {what}"] = rows[is_lost & (y[rows] == value)]
            for reason, lost in found.items():
                if len(lost):
                    kept[lost], reasons[reason] = False, np.append(reasons.get(reason, lost[:0]), lost)
    if kept.all() or len(np.unique(y[kept])) < len(response.levels):  # no category is lost for a factor's sake
        return sample
    dropped = [
        *sample.uninformative,
        *(Uninformative(why, np.sort(sample.positions[rows])) for why, rows in reasons.items()),
    ]
    if not kept.any():
        raise InputError(f"No row is informative: {_by_reason(dropped)}. Absorb coarser factors.")
    lost_levels = dict(sample.lost_levels)
    for factor in factors:
        if len(lost := factor.labels[(np.bincount(factor.codes) > 0) & (np.bincount(factor.codes, kept) == 0)]):
            lost_levels[factor.name] = lost_levels[factor.name].append(lost) if factor.name in lost_levels else lost
    return replace(sample.only(kept), uninformative=tuple(dropped), lost_levels=lost_levels)


def _by_reason(dropped: Iterable[Uninformative]) -> str:
    return "; ".join(f"{len(positions):,} {reason}" for reason, positions in dropped)


def uninformative_note(sample: Sample) -> str:
    if not sample.uninformative:
        return ""
    levels = "; ".join(f"{name} = {listing(lost)}" for name, lost in sample.lost_levels.items())
    return (
        f"{counted(sum(len(own.positions) for own in sample.uninformative), 'row')} dropped as uninformative: "
        f"{_by_reason(sample.uninformative)}{levels and f' ({levels})'}."
    )
