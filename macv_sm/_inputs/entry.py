"""What the entry functions with a formula share: reading their arguments, documenting them, and a hint on quoting."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, ParamSpec, TypeVar

from macv_sm._checks import checks_keywords
from macv_sm._core.memory import memory_limit
from macv_sm._core.parallel import watched
from macv_sm._inputs.formula.scope import caller_scope
from macv_sm._inputs.options import (
    LIST_OF_FORMULAS,
    GivenByName,
    option_that_needs_rows,
    read_options,
    refuse_other_units,
)
from macv_sm._inputs.prepared import Source
from macv_sm._inputs.sample.clusters import cluster_columns
from macv_sm._inputs.sample.reading import read_sample
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.hints import quoting_hint
from macv_sm._types import Column, Table
from macv_sm.exceptions import FormulaError, InputError

P = ParamSpec("P")
R = TypeVar("R")

_PER_ROW = ("groups", "time", "offset", "exposure", "weights", "freq_weights", "strata")
_CLUSTER_DOCS = """cluster : str, array, or a list of two, optional
        Clusters for the standard errors and the bootstrap, in one way or two. By default the units left out, or the
        blocks of :class:`SpatialBlocks`. Without ``groups``, the clusters of the first way are also the units left out,
        unless the model has terms for those clusters themselves. 'state:year' means the cells of two columns.
    """
_STRATA_DOCS = """strata : str or array, optional
        A survey's strata, in each of which the clusters were sampled, or else the groups or the rows. They give the
        stratified jackknife and bootstrap, with the design's degrees of freedom, and change no candidate's fit.
    """
_PANEL_DOCS = """groups : str or array, optional
        Leave out whole groups, and cluster the standard errors by them.
    time : str or array, optional
        Each row's time, for ``lag``, ``lead`` and ``diff`` in the formula and for :class:`RollingOrigin`. A single
        series gets standard errors that allow for autocorrelation and, unless ``cv`` is given, is left out in ten
        contiguous folds with a gap on either side."""
_ABSORB_DOCS = """
    absorb : str or list of str, optional
        Columns whose levels get fixed effects in every candidate, without dummies. 'state:year' means their cells."""
_FREQUENCY_DOCS = """freq_weights : str or array, optional
        Each row's whole number of cases, for a table of counts. The average is that of the repeated rows: one case is
        left out at a time. Results by row keep the table's index, without the rows whose count is 0.
    """
_SHARED_DOCS = """candidates : str or list of str
        'all' subsets of the terms, 'nested' in formula order, or a list of right-hand sides. 'search',
        'screen' and 'path' choose from a large space by the data. The last two choose again in each of ten folds, or
        as ``cv`` says. 'path' follows a lasso; it is for least squares, GLMs and GEE, and needs scikit-learn.
    keep : str or list of str, optional
        Terms in every candidate.
    max_terms : int, optional
        The most optional terms in one candidate.
    cv : 'seal', 'exact', int, RollingOrigin, SpatialBlocks or iterable
        How predictions are left out: by SEAL, by exact refits, in that many folds of whole units, forward
        in ``time``, in parts of a map, or by your own (train, test) row positions.
    guard : bool
        Refit exactly where SEAL may be off by over 0.001 standard deviations of the response.
    loss : str, loss object or function, optional
        The default follows the model. See :mod:`macv_sm.losses`.
    rule : str
        How the weights are found: 'optimal' is the paper's; 'regularized' is steadier, and usually predicts better
        in small samples; or any other method of ``reweight``.
    cov_type : 'encompassing' or 'unconditional'
        The standard errors. The default's intervals hold their level; Burnham and Anderson's treat the weights
        as given.
    engine : 'auto' or 'statsmodels'
        'statsmodels' fits every candidate with statsmodels' own ``fit``.
    missing : 'drop' or 'raise'
        What to do with rows that lack a value in use.
    n_jobs : int, optional
        joblib workers. By default they start only for long work, or as ``joblib.parallel_config`` says.
    progress : bool, optional
        Show a bar after two seconds. By default, in terminals and notebooks only.
    seed : int
        Seeds the folds.
    max_candidates : int
    max_memory : float, optional
        The most GiB that the call may take; by default half of the machine's memory."""


class Call:
    """One call of an entry function, from its ``arguments`` by name. The shared ``options`` are checked at once."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.arguments, self.options = arguments, read_options(arguments)

    def source(self, data: Table, needs_rows: str = "", /, **more: Column | None) -> Source:
        """Return what reads the sample from ``data``, with the arguments that are given per row and any ``more``.

        ``needs_rows`` names what, in this family, cannot be fitted to ``freq_weights`` without a row for each case.
        """
        given, options = self.arguments, self.options
        extras = {name: given.get(name) for name in _PER_ROW} | more | cluster_columns(given.get("cluster"))
        if extras["freq_weights"] is not None:
            refuse_other_units(options, extras)
            needs_rows = needs_rows or option_that_needs_rows(options, extras)
        return functools.partial(
            read_sample, data, scope=caller_scope(), extras=extras, missing=options.missing, needs_rows=needs_rows
        )


def _read_named_cv(keywords: dict[str, object]) -> None:
    """Mark a ``cv`` that the caller wrote out, as only here can it be told from the default.

    The default may be replaced by folds.
    """
    candidates, cv = keywords.get("candidates"), keywords.get("cv")
    if not isinstance(cv, str):
        return
    if isinstance(candidates, str) and candidates in ("path", "screen") and (candidates, cv) != ("screen", "exact"):
        raise InputError(
            f"candidates={candidates!r} selects its terms again in each fold, so it takes no cv={cv!r}. Leave cv out "
            "for ten folds, or give their number: as many as there are units leaves out one at a time."
        )
    keywords["cv"] = GivenByName(cv)


def _label_hint(candidates: object) -> str:
    listed = list(candidates) if isinstance(candidates, Collection) and not isinstance(candidates, str) else []
    if not (labels := [text for text in listed if isinstance(text, str) and " | " in text]):
        return ""
    return f"In a label such as {labels[0]!r}, what follows the bar is no term. {LIST_OF_FORMULAS}"


def under_options(function: Callable[P, R]) -> Callable[P, R]:
    """Put an entry function's ``progress`` and ``max_memory`` in force for the whole of its call."""

    @functools.wraps(function)
    def working(*args: P.args, **kwargs: P.kwargs) -> R:
        given: Mapping[str, Any] = kwargs
        with watched(given.get("progress")), memory_limit(given.get("max_memory")):
            return function(*args, **kwargs)

    return working


def formula_entry(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap an entry function, and fill in the lines {panel} and {shared} of its docstring."""
    signature, working = inspect.signature(function), under_options(function)

    @functools.wraps(function)
    def hinting(*args: P.args, **kwargs: P.kwargs) -> R:
        _read_named_cv(kwargs)
        try:
            return working(*args, **kwargs)
        except FormulaError as error:
            # A name such as Sepal.Length fails in many ways, some before the table is read.
            given = signature.bind(*args, **kwargs).arguments
            parts = [given.get(name) for name in ("formula", "variance", "zero", "precision", "keep", "candidates")]
            texts = [text for part in parts for text in (part if isinstance(part, list | tuple) else [part])]
            hint = quoting_hint(
                [text for text in texts if isinstance(text, str)], table.as_frame(given["data"]).columns
            )
            hint = hint or _label_hint(given.get("candidates"))
            if not hint or (hint.partition("write ")[2] or hint) in str(error):
                raise
            raise FormulaError(f"{hint} As it stands: {error}") from None

    if function.__doc__:
        # Python 3.13 strips the docstring's indentation; earlier versions keep it.
        parts = {
            "{panel}": _PANEL_DOCS + _ABSORB_DOCS * ("absorb" in signature.parameters),
            "{shared}": _FREQUENCY_DOCS * ("freq_weights" in signature.parameters)
            + _CLUSTER_DOCS * ("cluster" in signature.parameters)
            + _STRATA_DOCS * ("strata" in signature.parameters)
            + _SHARED_DOCS,
        }
        is_indented, docs = "    {shared}" in function.__doc__, function.__doc__
        for mark, text in parts.items():
            docs = docs.replace(mark, text if is_indented else text.replace("\n    ", "\n"))
        hinting.__doc__ = docs
    return checks_keywords(hinting)
