"""The documentation of the keywords that the entry functions share."""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
_SHARED_DOCS = """candidates : str or list of str
        'all' subsets of the terms, 'nested' in formula order, or a list of right-hand sides. 'screen' and
        'search' choose from a large space by the data.
    keep : str or list of str, optional
        Terms in every candidate.
    max_terms : int, optional
        The most optional terms in one candidate.
    cv : 'seal', 'exact', int or iterable
        How predictions are left out: by SEAL, by exact refits, in that many folds of whole units, or by
        your own (train, test) row positions.
    guard : bool
        Refit exactly where SEAL may be off by over 0.001 standard deviations of the response.
    loss : str, loss object or function, optional
        The default follows the model. See :mod:`macv_sm.losses`.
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
        The most GiB for the leave-out matrix; by default half of the machine's memory."""


def with_shared_docs(function: Function) -> Function:
    if function.__doc__:
        # Python 3.13 strips the docstring's indentation; earlier versions keep it.
        text = _SHARED_DOCS if "    {shared}" in function.__doc__ else _SHARED_DOCS.replace("\n    ", "\n")
        function.__doc__ = function.__doc__.replace("{shared}", text)
    return function
