"""Importing this module lets stargazer take an average, an effect, a pool of either, or a ``TableColumn``.

stargazer is under the GPL, so nothing else in macv-sm imports it. It needs the ``stargazer`` extra.
"""

from typing import Any

import pandas as pd

from macv_sm._reports.escaping import for_html, for_latex
from macv_sm._results.column import TableColumn
from macv_sm._results.effects import EffectTable
from macv_sm._results.model_average import ModelAverage
from macv_sm._results.pooled import PooledAverage
from macv_sm._results.table_info import table_info
from macv_sm._support import decimals

try:
    from stargazer.stargazer import Label, Stargazer
    from stargazer.translators import register_class
except ImportError as error:
    raise ImportError("This module needs stargazer: install macv-sm with the 'stargazer' extra.") from error

__all__ = ["add_info"]


def add_info(table: Stargazer) -> Stargazer:
    """Add the lines of :func:`macv_sm.table_info` to a ``Stargazer``, escaped for LaTeX and HTML, and return it."""
    for label, cells in table_info(table.models).items():
        table.add_line(_Text(label), list(map(_Text, cells)))
    # The names of other packages' columns, and those given to covariate_order, are plain strings.
    renamed = table.cov_map
    table.cov_map = lambda name: _Text(name) if (shown := renamed(name)) == name else shown
    if table.dependent_variable == table.model_data[0]["dependent_variable"]:
        table.dependent_variable = _Text(table.dependent_variable)
    return table


class _Text(str, Label):
    """A name that stargazer sorts and looks up as a string, and that is escaped for the format being rendered."""

    def __init__(self, text: str) -> None:
        text = str.__str__(text)
        Label.__init__(self, {None: text, "LaTeX": for_latex(text), "html": for_html(text)})

    def __str__(self) -> str:
        return Label.__repr__(self)

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    def __radd__(self, before: str) -> str:
        return before + str(self)


class _Estimate(float):
    """A number that keeps three significant figures at stargazer's default of three decimals."""

    def __format__(self, spec: str) -> str:
        return decimals(float(self), 3) if spec == ".3f" else format(float(self), spec)


def _known(values: pd.Series) -> dict[str, float | None]:
    """stargazer gives three stars to a p-value of NaN, and leaves None blank."""
    return {str(name): None if pd.isna(value) else _Estimate(value) for name, value in values.items()}


def _column(result: ModelAverage | PooledAverage | TableColumn | EffectTable) -> dict[str, Any]:
    table = result.to_frame()
    sources = {
        "cov_values": "coef",
        "cov_std_err": "std_err",
        "p_values": "p_value",
        "conf_int_low_values": "lower",
        "conf_int_high_values": "upper",
    }
    return {
        **{key: _known(table[column]) for key, column in sources.items()},
        "cov_names": list(map(_Text, table.index)),
        "dependent_variable": _Text(result.model.endog_names),
        "nobs": result.nobs,
        "resid_std_err": None,
        "f_statistic": None,
    }


for _kind in (ModelAverage, PooledAverage, TableColumn, EffectTable):
    register_class(_kind, _column)
