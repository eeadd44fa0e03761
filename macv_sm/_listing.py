"""``candidate_set``: the candidates of a formula, with no data and no fitting."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import pandas as pd

from macv_sm._checks import as_list, checks_keywords
from macv_sm._core.candidates.candidate import Axis, Candidate, level_sets
from macv_sm._core.candidates.terms import TermSpace
from macv_sm._families.structures import read_structures, structure_axis
from macv_sm._inputs.candidates import DATA_DRIVEN, plan_candidates, unique_labels
from macv_sm._inputs.formula.parsing import parse, term_name, with_second_part
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, Keep, read_options
from macv_sm._models.mixed import formula as mixed
from macv_sm._models.ordinal.study import read_links
from macv_sm._models.spatial.models import read_models, spatial_axes
from macv_sm._models.spatial.weights.forms import named
from macv_sm._models.survival import formula as survival
from macv_sm._models.survival.study import read_models as read_survival_models
from macv_sm._study.report_text import Description, describe_subsets
from macv_sm._types import Structures, WeightMatrices
from macv_sm.exceptions import InputError


@checks_keywords
def candidate_set(
    formula: str,
    *,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cov_struct: Structures = None,
    w: WeightMatrices = None,
    model: str | Iterable[str] | None = None,
    link: str | Iterable[str] | None = None,
    zero: str | None = None,
    precision: str | None = None,
    max_candidates: int = MAX_CANDIDATES,
) -> pd.DataFrame:
    """List the candidates that an averaging function would fit, by label; ``len`` counts them.

    The keywords are those of the averaging functions. Pass ``cov_struct``, an ordinal ``link``, or ``w`` (of
    which only the names are read, and which are None) and ``model``, to cross the subsets with them. ``zero`` or
    ``precision`` adds the terms of a second part.
    """
    options = read_options(locals())
    if isinstance(candidates, str) and candidates in DATA_DRIVEN:
        raise InputError(
            f"candidates={candidates!r} chooses by the data, so its candidates are known only after fitting."
        )
    if cov_struct is not None and w is not None:
        raise InputError("Pass `cov_struct` or `w`, not both.")
    if link is not None and (cov_struct is not None or w is not None):
        raise InputError("`link` is for ordinal models, which take no `cov_struct` or `w`.")
    fixed, bars = mixed.split_bars(formula)
    parsed = parse(fixed if bars else formula, response=None)
    name = parsed.left
    if bars and "|" in str(keep) + str(candidates):
        raise InputError("candidate_set takes no random terms in `keep` or `candidates`. Filter its table instead.")
    if zero is not None and precision is not None:
        raise InputError("Pass `zero` or `precision`, not both.")
    if (side := precision if zero is None else zero) is not None:
        parsed = with_second_part(parsed, "precision" if zero is None else "zero", side)
    axes: list[Axis] = []
    if survival.is_survival(parsed):
        name, parsed, strata = survival.read_formula(formula)
        options = survival.without_strata(options, strata)
        axes.append(Axis("model", tuple(read_survival_models("cox" if model is None else model))))
    elif model is not None and w is None:
        raise InputError("`model` lists spatial models, so it needs `w`, or survival models, so it needs Surv().")
    if cov_struct is not None:
        axes.append(structure_axis(read_structures(as_list(cov_struct, "cov_struct"))))
    elif w is not None:
        axes += spatial_axes(named(w), read_models("lag" if model is None else model))
    elif link is not None:
        axes.append(Axis("link", tuple(read_links(link))))
    levels = level_sets(axes, ())
    plan = plan_candidates(parsed, options, len(levels))
    listed = [Candidate(subset, (), chosen) for chosen in levels for subset in plan.subsets or []]
    columns = describe_subsets(name, plan.space, axes, listed)
    if bars:
        listed, columns = _with_random_terms(name, plan.space, listed, bars)
    labels = pd.Index(unique_labels(map(str, columns.pop("label"))), name="candidate")
    return pd.DataFrame(
        {**columns, "n_terms": [len(set(candidate.terms) - plan.space.intercepts) for candidate in listed]}, labels
    )


def _with_random_terms(
    response: str, space: TermSpace, fixed: list[Candidate], bars: list[mixed.Bar]
) -> tuple[list[Candidate], Description]:
    """Cross each candidate with the random slopes of the terms that it has."""
    outer, inner = mixed.two_levels(bars)
    names, listed = list(map(term_name, outer.slopes)), []
    for chosen in itertools.product((0, 1), repeat=len(names)):
        slopes = list(itertools.compress(names, chosen))
        listed += [(one, slopes) for one in fixed if {*slopes} <= {space.names[k] for k in one.terms}]
    candidates, groupings = [one for one, _ in listed], [bar.columns for bar in (outer, inner) if bar]
    return candidates, mixed.with_bars(
        describe_subsets(response, space, (), candidates), [slopes for _, slopes in listed], groupings
    )
