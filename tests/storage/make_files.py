"""Write one file of every kind in the current format: ``python -m tests.storage.make_files``.

Run it once when the format version rises. It never rewrites a file.
"""

import json
import warnings
from pathlib import Path

import macv_sm as macv
from macv_sm._storage.container import FORMAT_VERSION
from tests.examples import NAMES, example, rows_for
from tests.storage.cases import CASES, figures


def write_examples(folder):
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
    return expected


def write_cases(folder):
    results = {name: make() for name, make in CASES.items()}
    for name, result in results.items():
        result.save(folder / f"{name}.macv")
    return {name: figures(result) for name, result in results.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", macv.exceptions.MacvWarning)
    folder = Path(__file__).parent / "files" / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for listing, write in (("expected.json", write_examples), ("cases.json", write_cases)):
        if not (folder / listing).exists():
            (folder / listing).write_text(json.dumps(write(folder)))
