"""The terms of a formula as a space of candidates: margins, codings and columns. No data, no pandas."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

Block = tuple[tuple[str, bool], ...]
"""A product of factors. The flag says that a categorical factor has a column for every level."""

Subset = tuple[int, ...]
"""Positions in ``TermSpace.terms``, ascending. Position 0 is the intercept."""


@dataclass(frozen=True)
class TermSpace:
    """``terms`` are concrete; ``written`` gives each as in the formula, where a spline may list sizes.

    A candidate has from ``min_terms`` to ``max_terms`` optional terms. A first stage needs one, an instrument.

    The ``absorbed`` terms, the intercept among them, have no columns. Factors are coded as if they were always there.

    A model may have a second ``part``, such as 'zero'. Its terms have that name as a further factor, which stands for
    1, so the name by itself is that part's intercept.
    """

    terms: tuple[tuple[str, ...], ...]
    written: tuple[tuple[str, ...], ...]
    kept: frozenset[int]
    max_terms: int | None = None
    min_terms: int = 0
    listed_freely: bool = False
    categorical: frozenset[str] = frozenset()
    places: dict[Block, tuple[int, ...]] = field(default_factory=dict)
    absorbed: frozenset[int] = frozenset()
    part: str = ""

    @cached_property
    def names(self) -> list[str]:
        return list(map(self.name_of, self.terms))

    def name_of(self, term: tuple[str, ...]) -> str:
        return f"{self.part}:Intercept" if term == (self.part,) else ":".join(term)

    @cached_property
    def intercepts(self) -> frozenset[int]:
        return frozenset(k for k, term in enumerate(self.terms) if term in ((), (self.part,)))

    @cached_property
    def optional(self) -> list[int]:
        return [position for position in range(1, len(self.terms)) if position not in self.kept | self.absorbed]

    @cached_property
    def margins(self) -> list[frozenset[int]]:
        """Return, for each term, the other terms of its part whose factors it contains."""
        left_out = self.absorbed | self.intercepts
        position = {frozenset(term): k for k, term in enumerate(self.terms) if k not in left_out}
        return [
            frozenset(
                position[factors]
                for factors in _subterms(term)
                if factors in position and len(factors) < len(term) and (self.part in factors) == (self.part in term)
            )
            for term in self.terms
        ]

    @cached_property
    def has_choices(self) -> bool:
        return self.terms != self.written

    def has_enough(self, subset: Iterable[int]) -> bool:
        """Return whether ``subset`` is a model at all, and has the least number of optional terms."""
        return bool(terms := set(subset)) and len(terms - self.kept) >= self.min_terms

    def admits(self, subset: frozenset[int]) -> bool:
        """Return whether ``subset`` has the kept terms, all margins, one size per spline and a fit number of terms."""
        if not (self.has_enough(subset) and self.kept <= subset):
            return False
        if any(not self.margins[position] <= subset for position in subset):
            return False
        if self.max_terms is not None and len(subset - self.kept) > self.max_terms:
            return False
        sizes = {pair for position in subset for pair in zip(self.written[position], self.terms[position])}
        return len(sizes) == len(dict(sizes))

    def _split(self, position: int) -> tuple[frozenset[str], tuple[str, ...]]:
        term = self.terms[position]
        numeric = frozenset(code for code in term if code not in self.categorical)
        return numeric, tuple(code for code in term if code in self.categorical)

    @cached_property
    def one_coding(self) -> bool:
        """Return whether each term has the same columns in every subset that holds its margins."""
        if self.listed_freely:
            return False
        present = {frozenset(term) for term in self.terms[0 if 0 in self.kept else 1 :]}
        return all(
            frozenset(term) - {code} in present for term in self.terms for code in term if code in self.categorical
        )

    def ordered(self, subset: Subset) -> list[int]:
        """Return the subset in patsy's order: by numeric factors, those with none first, then by degree."""
        if not self.categorical:
            return list(subset)
        buckets: dict[frozenset[str], list[int]] = {frozenset(): []}
        for position in subset:
            buckets.setdefault(self._split(position)[0], []).append(position)
        return [
            position for bucket in buckets.values() for position in sorted(bucket, key=lambda k: len(self.terms[k]))
        ]

    def blocks(self, subset: Subset) -> list[Block]:
        """Return the blocks that patsy builds for ``subset``. A factor's coding depends on the other terms."""
        if self.one_coding:
            return [self._reduced[position] for position in self.ordered(subset) if position not in self.absorbed]
        from patsy import Term
        from patsy.redundancy import pick_contrasts_for_term

        spanned: dict[frozenset[str], set[object]] = {}
        blocks = []
        for position in self.ordered(tuple(sorted({*subset, *self.absorbed})) if self.absorbed else subset):
            term, numeric = self.terms[position], self._split(position)[0]
            for coding in pick_contrasts_for_term(Term(term), numeric, spanned.setdefault(numeric, set())):
                used = [code for code in term if code in numeric or code in coding]
                if position not in self.absorbed:
                    blocks.append(tuple((code, coding.get(code, False)) for code in used))
        return blocks

    @cached_property
    def _reduced(self) -> list[Block]:
        return [tuple((code, False) for code in term) for term in self.terms]

    def every_block(self) -> list[Block]:
        everything = tuple(position for position in range(len(self.terms)) if position or 0 in self.kept)
        if self.one_coding:
            return self.blocks(everything)
        live = [position for position in self.ordered(everything) if position not in self.absorbed]
        return [block for position in live for block in self._codings(position) if block or not self.absorbed]

    def _codings(self, position: int) -> Iterator[Block]:
        term = self.terms[position]
        options = [(False, True, None) if code in self.categorical else (False,) for code in term]
        for coding in itertools.product(*options):
            yield tuple((code, full) for code, full in zip(term, coding) if full is not None)

    def columns(self, subset: Subset) -> tuple[int, ...]:
        return tuple(column for block in self.blocks(subset) for column in self.places[block])

    def columns_with(self, terms: Iterable[int] = ()) -> set[int]:
        """Return the columns of the kept terms and these."""
        return set(self.columns(tuple(sorted(self.kept.union(terms)))))


def _subterms(term: tuple[str, ...]) -> Iterator[frozenset[str]]:
    for size in range(len(term) + 1):
        yield from map(frozenset, itertools.combinations(term, size))
