"""The encompassing model: every term that a candidate may use, and of rival spline bases the largest."""

import ast
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.candidates.terms import Subset, TermSpace
from macv_sm._inputs.formula.design import Design

_SPLINES = ("bs(", "cr(", "cc(", "ps(")


@dataclass(frozen=True)
class Widest:
    """``variants`` is the model at each of its levels, with their weights. ``terms`` has its columns by term, and
    ``rivals`` those of all the bases of a term that has several. ``failure`` says why there is no such model.

    ``absent`` has the parameters that it lacks for a known reason, each with that reason for the summary.
    """

    variants: dict[Candidate, float]
    terms: dict[str, list[int]]
    rivals: dict[str, list[int]] = field(default_factory=dict)
    failure: str = ""
    absent: dict[int, str] = field(default_factory=dict)


def widest_terms(
    space: TermSpace, design: Design, subsets: Sequence[Subset]
) -> tuple[Candidate, dict[str, list[int]], dict[str, list[int]]]:
    """The model that holds all ``subsets``, with the ``terms`` and ``rivals`` of ``Widest``."""
    used = sorted(set(itertools.chain(*subsets)))
    family_of = _rival_bases(space, used, subsets)
    largest = {family_of[code]: code for code in sorted(family_of, key=lambda code: design.encoded(code).shape[-1])}
    terms = {space.terms[position] for position in used}

    def at_largest(term: tuple[str, ...]) -> tuple[str, ...]:
        widened = tuple(largest[family_of[code]] if code in family_of else code for code in term)
        return widened if widened in terms else term

    def name(term: tuple[str, ...]) -> str:
        return space.name_of(tuple(family_of.get(code, code) for code in term)) or "Intercept"

    subset = tuple(position for position in used if at_largest(space.terms[position]) == space.terms[position])
    blocks = space.blocks(subset)
    if not all(block in space.places for block in blocks):  # listed candidates that code a factor in other ways
        held = dict.fromkeys(itertools.chain(*map(space.blocks, subsets)))
        blocks = [block for block in held if all(largest.get(family_of.get(c, ""), c) == c for c, _ in block)]
    by_size = sorted((space.terms[position] for position in subset), key=len)
    columns: dict[str, list[int]] = {}
    for block in blocks:
        owner = next(term for term in by_size if _owns(space, term, {code for code, _ in block}))
        columns.setdefault(name(owner), []).extend(space.places[block])
    rivals: dict[str, list[int]] = {}
    for block, places in space.places.items() if family_of else ():
        if any(code in family_of for code, _ in block):
            rivals.setdefault(name(tuple(code for code, _ in block)), []).extend(places)
    return Candidate(subset, tuple(dict.fromkeys(itertools.chain(*columns.values())))), columns, rivals


def _owns(space: TermSpace, term: tuple[str, ...], codes: set[str]) -> bool:
    return codes <= set(term) and (space.part in codes) == (space.part in term)


def _rival_bases(space: TermSpace, used: list[int], subsets: Sequence[Subset]) -> dict[str, str]:
    """A common name for the factors that are sizes of one spline: listed in the formula, or never used together."""
    members: dict[str, set[str]] = {}
    for position in used:
        for written, code in zip(space.written[position], space.terms[position]):
            if written != code:
                members.setdefault(written, set()).add(code)
            elif code.startswith(_SPLINES) and isinstance(call := ast.parse(code, mode="eval").body, ast.Call):
                members.setdefault(f"{code[:3]}{', '.join(map(ast.unparse, call.args[:1]))})", set()).add(code)
    rivals = {}
    for name, codes in members.items():
        held = (codes.intersection(itertools.chain(*(space.terms[k] for k in subset))) for subset in subsets)
        if len(codes) > 1 and ("[" in name or all(len(together) < 2 for together in held)):
            rivals.update(dict.fromkeys(sorted(codes), name))
    return rivals
