"""Execute the notebooks. ``python -m tests.notebooks`` also stores their outputs."""

import os
from pathlib import Path

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def execute(path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    environment = {**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    # esda's import of tqdm asks for widgets, in a warning that would store the path of the environment.
    environment["PYTHONWARNINGS"] = "ignore:IProgress not found"
    return NotebookClient(notebook, timeout=500, record_timing=False).execute(env=environment)


if __name__ == "__main__":
    import nbformat

    for path in NOTEBOOKS:
        nbformat.write(execute(path), path)
