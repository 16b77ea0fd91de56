"""Run every notebook from the top, or those whose paths are given.

With --store, keep the outputs, without what differs by machine. A notebook on real data takes them
from ../shared. Without that folder it is passed over, unless --download lets it fetch them.
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PUBLIC_FILES = {"dipper": ROOT.parent / "shared" / "data" / "histories" / "dipper.inp"}


def has_data(notebook, cache):
    """Put the public file that a notebook needs where `estim.datasets` will find it."""
    name = notebook.metadata.get("estim", {}).get("download")
    if name and PUBLIC_FILES[name].is_file():
        (cache / name).mkdir(parents=True)
        shutil.copyfile(PUBLIC_FILES[name], cache / name / PUBLIC_FILES[name].name)
        return True
    return not name or "--download" in sys.argv


def run(path, store):
    notebook = nbformat.read(path, 4)
    with TemporaryDirectory() as folder:
        os.environ["ESTIM_DATA"] = str(cache := Path(folder) / "data")
        if not has_data(notebook, cache):
            print(f"{path.name} was not run: its real data are not on this machine.", flush=True)
            return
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
    named = [Path(word) for word in sys.argv[1:] if not word.startswith("--")]
    for path in named or sorted((ROOT / "notebooks").glob("*.ipynb")):
        run(path, "--store" in sys.argv)
