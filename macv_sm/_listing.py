"""``candidate_set``: the candidates of a formula, with no data and no fitting."""

from typing import Any

import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._glm.structures import as_list, read_structures
from macv_sm._inputs.candidates import DATA_DRIVEN, plan_candidates, subset_side, unique_labels
from macv_sm._inputs.formula import parse
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, Keep, read_options
from macv_sm._study.labels import labels_for
from macv_sm.exceptions import InputError


@checks_keywords
def candidate_set(
    formula: str,
    *,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cov_struct: Any = None,
    w: Any = None,
    max_candidates: int = MAX_CANDIDATES,
) -> pd.DataFrame:
    """List the candidates that an averaging function would fit, by label; ``len`` counts them.

    The keywords are those of the averaging functions. Pass ``cov_struct``, or ``w`` (of which only the
    names are read), to cross the subsets with them.
    """
    options = read_options(locals())
    if isinstance(candidates, str) and candidates in DATA_DRIVEN:
        raise InputError(
            f"candidates={candidates!r} chooses by the data, so its candidates are known only after fitting."
        )
    if cov_struct is not None and w is not None:
        raise InputError("Pass `cov_struct` or `w`, not both.")
    column, names = "", [""]
    if cov_struct is not None:
        column, names = "cov_struct", [own.name for own in read_structures(as_list(cov_struct, "cov_struct"))]
    elif w is not None:
        column, names = "w", [str(name) for name in w] if isinstance(w, dict) else ["W"]
    parsed = parse(formula, response=None)
    plan = plan_candidates(parsed, options.candidates, options.keep, max_terms, max_candidates, len(names))
    subsets = (plan.subsets or []) * len(names)
    sides = [subset_side(plan.space, subset) for subset in subsets]
    variants = [name for name in names for _ in plan.subsets or []]
    table = {
        "formula": [f"{parsed.left} ~ {side}".strip() for side in sides],
        **({column: variants} if column else {}),
        "n_terms": [len(subset) - (0 in subset) for subset in subsets],
    }
    return pd.DataFrame(table, pd.Index(unique_labels(labels_for(sides, variants, len(names) > 1)), name="candidate"))
