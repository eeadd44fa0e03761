"""Every entry function behind one signature, so that a test can run across them all."""

import numpy as np
import pandas as pd
import pytest

import macv_sm as macv
from tests.helpers import ring


def _spatial(formula, data, **keywords):
    # The map follows the column 'place', so that it moves with the rows.
    places = np.asarray(data["place"], dtype=int)
    return macv.sar_average(
        formula, data, pd.DataFrame(ring(len(places)), np.sort(places), np.sort(places)), ids="place", **keywords
    )


def _variance(formula, data, **keywords):
    return macv.variance_average(formula, formula.partition("~")[2], data, groups="id", **keywords)


ENTRIES = {
    "gee": lambda formula, data, **more: macv.gee_average(formula, data=data, **{"groups": "id", "time": "t", **more}),
    "glm": lambda formula, data, **more: macv.glm_average(formula, data, **{"groups": "id", **more}),
    "ols": lambda formula, data, **more: macv.ols_average(formula, data, **{"groups": "id", **more}),
    "quantreg": lambda formula, data, **more: macv.quantreg_average(formula, data, **{"groups": "id", **more}),
    "process": lambda formula, data, **more: macv.quantile_process(formula, data, [0.3], **{"groups": "id", **more})[
        0.3
    ],
    "sar": _spatial,
    "variance": _variance,
    "correlation": lambda formula, data, **more: macv.correlation_average(
        formula, data=data, **{"groups": "id", "time": "t", **more}
    ),
}


def across(*names, but=()):
    chosen = [name for name in names or ENTRIES if name not in but]
    return pytest.mark.parametrize("entry", [ENTRIES[name] for name in chosen], ids=chosen)


every_entry = across()
with_subsets = across(but=["correlation"])
with_groups = across(but=["sar", "variance"])
with_time = across("gee", "correlation")
with_new_rows = across(but=["correlation", "sar"])
with_family = across("gee", "glm", "correlation")
