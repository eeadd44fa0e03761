"""In an installation with no extras, each feature that needs one names it. ``tests/install.sh`` runs this."""

import importlib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import macv_sm as macv

wages = macv.datasets.load("wages").head(30)
ring = np.roll(np.eye(30), 1, axis=0) + np.roll(np.eye(30), -1, axis=0)


def read_weights():
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "pair.gal").write_text("2\n0 1\n1\n1 1\n0\n")
        macv.sar_average("lwage ~ educ", wages, path)


FEATURES = [
    ("plot", lambda: macv.ols_average("lwage ~ educ", wages).plot_weights()),
    ("sklearn", lambda: macv.sklearn),
    ("sklearn", lambda: macv.ols_average("lwage ~ educ + exper", wages, candidates="path")),
    ("spatial", lambda: macv.sar_average("lwage ~ educ", wages, ring).moran()),
    ("spatial", read_weights),
    ("stargazer", lambda: importlib.import_module("macv_sm.stargazer")),
]

if __name__ == "__main__":
    for extra, use in FEATURES:
        try:
            use()
        except (ImportError, macv.exceptions.InputError) as error:
            assert f"'{extra}' extra" in str(error), error
        else:
            raise SystemExit(f"A feature of the {extra!r} extra ran, so this installation is not a plain one.")
    print(f"{len(FEATURES)} features name their extras.")
