"""Write one file of every kind in the current format: ``python -m tests.storage.make_files``.

Run it once when the format version rises. Files of earlier versions are never rewritten.
"""

import json
import warnings
from pathlib import Path

import macv_sm as macv
from macv_sm._storage.container import FORMAT_VERSION
from tests.examples import NAMES, example, rows_for

if __name__ == "__main__":
    warnings.simplefilter("ignore", macv.exceptions.CandidateWarning)
    folder = Path(__file__).parent / "files" / f"v{FORMAT_VERSION}"
    folder.mkdir()
    expected = {}
    for name in NAMES:
        result, rows = example(name), rows_for(name)
        result.save(folder / f"{name}.macv")
        expected[name] = {
            "rows": None if rows is None else rows.to_dict("split"),
            "predictions": result.predict(rows).tolist(),
            "weights": result.weights.to_dict(),
            "bse": result.bse.to_dict(),
            "criterion": result.criterion,
        }
    (folder / "expected.json").write_text(json.dumps(expected))
