"""Candidates as arrays see them, and their grouping into blocks."""

from collections.abc import Sequence
from typing import NamedTuple


class Candidate(NamedTuple):
    """Terms, their columns in the bank, and a working correlation, weight matrix or penalty by number."""

    terms: tuple[int, ...]
    columns: tuple[int, ...]
    variant: int = 0


def blocks_of(candidates: Sequence[Candidate], size: int) -> list[list[int]]:
    """Positions of candidates that share a variant and whose columns together stay few."""
    blocks: list[list[int]] = []
    open_blocks: dict[int, tuple[list[int], set[int], int]] = {}
    for at, candidate in enumerate(candidates):
        members, union, widest = open_blocks.get(candidate.variant, ([], set(), 0))
        union, widest = union.union(candidate.columns), max(widest, len(candidate.columns))
        # Products of columns grow as the cube of the union, for every member.
        crowded = len(union) > max(16, 2 * widest) or len(members) * len(union) ** 3 > 1 << 23
        if not members or len(members) >= size or crowded:
            members, union, widest = [], set(candidate.columns), len(candidate.columns)
            blocks.append(members)
        members.append(at)
        open_blocks[candidate.variant] = members, union, widest
    return blocks
