import numpy as np
import pytest

import macv_sm as macv
from macv_sm.exceptions import InputError, UnavailableError
from tests.helpers import trial


def test_conformal_intervals_cover_new_subjects():
    rows, subjects = [], []
    for seed in range(60):
        train, test = (macv.simulate.quantile_panel(n, [0, 1], 0.6, df=3, seed=[seed, n]) for n in (40, 100))
        result = macv.ols_average("y ~ x1", train, groups="subject")
        for found, whole in ((rows, False), (subjects, True)):
            bounds = result.prediction_interval(test, 0.2, whole_subject=whole, seed=seed)
            inside = test["y"].between(bounds["lower"], bounds["upper"])
            found.append((inside.groupby(test["subject"]).all() if whole else inside).mean())
    # The guarantee is 80% to 80% + 2/21, and the Monte Carlo error about 1.2%.
    assert 0.77 < np.mean(rows) < 0.92 and 0.77 < np.mean(subjects) < 0.92
    with pytest.raises(InputError, match="needs 99 subjects"):
        result.prediction_interval(test, 0.01)
    with pytest.raises(UnavailableError, match="continuous response"):
        trial("epilepsy").prediction_interval(macv.datasets.load("epilepsy"))
