"""Run every notebook from the top. With --store, keep the outputs, without what differs by
machine."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient


def run(path, store):
    notebook = nbformat.read(path, 4)
    with TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    figures = 0
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress bars and the notice of compiling are of the moment.
        cell.outputs = [
            output
            for output in cell.outputs
            if output.get("name") != "stderr" and "\r" not in output.get("text", "")
        ]
        figures += sum("image/png" in output.get("data", {}) for output in cell.outputs)
        if ".plot(" in cell.source and not any(
            "image/png" in output.get("data", {}) for output in cell.outputs
        ):
            sys.exit(f"{path.name} shows no figure for: {cell.source}")
    if store:
        nbformat.write(notebook, path)
    print(f"{path.name} ran, with {figures} figures.", flush=True)


if __name__ == "__main__":
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        run(path, "--store" in sys.argv)
