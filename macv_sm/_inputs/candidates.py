"""List the candidates that a formula implies."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from macv_sm._checks import choose, suggestion
from macv_sm._core.candidates.terms import Subset, TermSpace
from macv_sm._inputs.formula.parsing import Formula, Term, basis_choices, parse, right_side, term_name
from macv_sm._inputs.options import Keep, Options
from macv_sm.exceptions import FormulaError, InputError, InputTypeError, LimitError

DATA_DRIVEN = ("screen", "search", "path")


@dataclass(frozen=True)
class CandidatePlan:
    """``subsets`` is None where the data will choose them, by ``strategy``."""

    space: TermSpace
    subsets: list[Subset] | None
    strategy: str


def plan_candidates(formula: Formula, options: Options, levels: int = 1) -> CandidatePlan:
    """Check the request against ``max_candidates`` before enumerating it."""
    candidates, max_terms, limit, listed = options.candidates, options.max_terms, options.max_candidates, None
    if isinstance(candidates, str):
        strategy = choose(candidates, ("all", "nested", *DATA_DRIVEN), "`candidates` option")
    elif isinstance(candidates, Iterable):
        strategy, listed = "listed", [_listed_side(text, formula) for text in candidates]
        if not listed:
            raise InputError("`candidates` is empty. List at least one right-hand side.")
    else:
        raise InputTypeError("`candidates` must be 'all', 'nested', 'screen', 'search', 'path' or a list of formulas.")

    written = _distinct([(), *formula.terms, *(term for side in listed or [] for term in side.terms)])
    position = {frozenset(term): k for k, term in enumerate(written)}
    outline = TermSpace(tuple(written), tuple(written), frozenset(), part=formula.part)
    kept = set(outline.intercepts) if formula.intercept else set()
    for term in kept_terms(options.keep):
        if frozenset(term) not in position:
            hint = suggestion(term_name(term), outline.names[1:])
            raise FormulaError(f"`keep` names {term_name(term)!r}, which is not a term of the formula. {hint}")
        kept |= {position[frozenset(term)], *outline.margins[position[frozenset(term)]]}
    outline = replace(outline, kept=frozenset(kept), max_terms=max_terms, min_terms=options.min_terms)
    space = _with_sizes(outline)
    if strategy in DATA_DRIVEN:
        if any(len(basis_choices(code)) > 1 for k in kept for code in written[k]):
            raise InputError(f"With candidates={strategy!r}, a kept spline must have one basis size.")
        return CandidatePlan(space, None, strategy)

    outlines: Iterable[Subset]
    if listed is not None:
        outlines = [_listed_subset(side, position, outline, formula.intercept) for side in listed]
        outlines = [subset for subset in outlines if max_terms is None or len({*subset} - kept - {0}) <= max_terms]
        if any(0 in subset for subset in outlines):
            space = replace(space, kept=space.kept | {0})
    elif strategy == "nested":
        outlines = _nested(outline)
    else:
        _refuse_above(_count_all(outline) * levels, limit, outline, exact=not space.has_choices)
        outlines = _all_subsets(outline)
    sized = _sized(outline, space, filter(outline.has_enough, outlines))
    subsets = list(itertools.islice(sized, limit // levels + 1))
    _refuse_above(len(subsets) * levels, limit, outline, exact=False)
    if not subsets:
        raise InputError("No candidate has a term or an intercept. Check the formula and `max_terms`.")
    if strategy == "all":
        subsets.sort(key=lambda subset: (len(subset), subset))
    if listed is not None and not all(_is_regular(space, subset) for subset in subsets):
        # Without its margins or the intercept a factor is coded differently: do not assume one coding.
        space = replace(space, listed_freely=True)
    return CandidatePlan(space, subsets, strategy)


def _is_regular(space: TermSpace, subset: Subset) -> bool:
    return (0 in subset) == (0 in space.kept) and all(space.margins[k] <= {*subset} for k in subset)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def kept_terms(keep: Keep) -> list[Term]:
    if keep is None:
        return []
    if not isinstance(keep, Iterable):
        raise InputTypeError(f"`keep` must be a term or a list of terms, not {keep!r}.")
    texts = [keep] if isinstance(keep, str) else keep
    return [term for text in texts for term in parse(text, response=False).terms]


def _listed_side(text: str, formula: Formula) -> Formula:
    side = parse(text, response=None)
    if side.response and side.response != formula.response:
        raise FormulaError(f"The candidate {text!r} has another response than the formula, {formula.left}.")
    if formula.part and not side.intercept:
        raise FormulaError(f"A model in two parts needs its intercept, which the candidate {text!r} lacks.")
    return side


def _listed_subset(side: Formula, position: dict[frozenset[str], int], outline: TermSpace, intercept: bool) -> Subset:
    chosen = {position[frozenset(term)] for term in side.terms} | (outline.kept - {0})
    # A formula without an intercept passes that on, except to the candidate "1".
    has_intercept = side.intercept and (intercept or not chosen)
    return tuple(sorted(chosen | ({0} if has_intercept else set())))


def _with_sizes(outline: TermSpace) -> TermSpace:
    """Give each listed basis size its own term."""
    terms: list[Term] = []
    written, kept = [], set()
    for k, term in enumerate(outline.terms):
        for concrete in itertools.product(*map(basis_choices, term)):
            if k in outline.kept:
                kept.add(len(terms))
            terms.append(concrete)
            written.append(term)
    return replace(outline, terms=tuple(terms), written=tuple(written), kept=frozenset(kept))


def _sized(outline: TermSpace, space: TermSpace, outlines: Iterable[Subset]) -> Iterator[Subset]:
    if not space.has_choices:
        yield from outlines
        return
    position = {term: k for k, term in enumerate(space.terms)}
    for subset in outlines:
        terms = [outline.terms[k] for k in subset]
        codes = list(dict.fromkeys(itertools.chain(*terms)))
        for sizes in itertools.product(*map(basis_choices, codes)):
            chosen = dict(zip(codes, sizes))
            yield tuple(sorted({position[tuple(chosen[code] for code in term)] for term in terms}))


def _nested(space: TermSpace) -> list[Subset]:
    current = set(space.kept)
    subsets = [tuple(sorted(current))]
    for k in space.optional:
        if k not in current:
            current |= {k, *space.margins[k]}
            if space.max_terms is not None and len(current - space.kept) > space.max_terms:
                break
            subsets.append(tuple(sorted(current)))
    return subsets


def _all_subsets(space: TermSpace) -> Iterator[Subset]:
    """Every subset that holds its terms' margins. A term comes on offer when the last of its margins is chosen."""
    margins, most = space.margins, len(space.optional) if space.max_terms is None else space.max_terms
    waiting_for = defaultdict(list)
    for k in space.optional:
        for last in margins[k].difference(*(margins[margin] for margin in margins[k])):
            waiting_for[last].append(k)
    stack = [(space.kept, [k for k in space.optional if margins[k] <= space.kept], 0)]
    yield tuple(sorted(space.kept))
    while stack:
        chosen, offered, size = stack.pop()
        for place, k in enumerate(offered if size < most else ()):
            yield tuple(sorted(larger := chosen | {k}))
            if size + 1 < most:
                opened = [term for term in waiting_for[k] if margins[term] <= larger]
                stack.append((larger, offered[place + 1 :] + opened, size + 1))


def _count_all(space: TermSpace) -> int:
    """The number of subsets of the terms that need no margin: exact without interactions, else a floor."""
    free = sum(space.margins[k] <= space.kept for k in space.optional)
    too_small = not space.has_enough(space.kept)
    if space.max_terms is None:  # terms of one order are no margins of each other, so any set of them can be completed
        return 2 ** max([free, *Counter(len(space.terms[k]) for k in space.optional).values()]) - too_small
    return sum(math.comb(free, size) for size in range(min(free, space.max_terms, 100) + 1)) - too_small


def _refuse_above(count: int, limit: int, space: TermSpace, exact: bool) -> None:
    if count > limit:
        exact = exact and all(space.margins[k] <= space.kept for k in space.optional)
        number = f"{count:,}" if count < 10**18 else f"10^{int(math.log10(count))}"
        raise LimitError(
            f"{len(space.optional)} optional terms give {'' if exact and count < 10**18 else 'at least '}"
            f"{number} candidates, above max_candidates={limit:,}. Use candidates='path', 'search', 'screen' or "
            "'nested', narrow the set with keep= or max_terms=, or raise max_candidates."
        )


def subset_side(space: TermSpace, subset: Subset) -> str:
    return right_side([space.names[k] for k in subset if k not in space.intercepts], 0 in subset)


def unique_labels(labels: Iterable[str]) -> list[str]:
    """Number the repeats: 'a', 'a (2)'."""
    seen: dict[str, int] = {}
    result = []
    for label in labels:
        seen[label] = seen.get(label, 0) + 1
        result.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return result
