"""Write a release's fixtures with its own commit. All their data are simulated or invented.

The fixtures are a record of the release, so never write them again to make a test pass. To freeze
a release, give it a folder with a `program` and its `inputs`, add it to `RELEASES` in `releases`,
and run this from the root of the project:

    git worktree add ../release dcd3e9a && rm -r ../release/tests
    PYTHONPATH=../release:. python tests/released/make_fixtures.py v0_3

The study files and the invented tables beside them are typed, and are not written here.
"""

import json
import shutil
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import estim
from tests.released import snapshots


def write_json(release, name, document):
    """Give each entry of the second level a line of its own, so that a change can be read."""
    parts = []
    for title, entries in document.items():
        lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        parts.append(json.dumps(title) + ": {\n" + ",\n".join(lines) + "\n}")
    text = "{\n" + ",\n".join(parts) + "\n}\n"
    (release.FIXTURES / f"{name}.json").write_text(text, encoding="utf-8")


def main(folder, scratch):
    release = import_module(f"tests.released.{folder}.program")
    inputs = import_module(f"tests.released.{folder}.inputs")
    inputs.simulate_data()
    inputs.save_results()
    numbers = {
        path.stem: snapshots.numbers(release, path.stem, estim.load(path))
        for path in sorted(release.SAVED.iterdir())
    }
    write_json(release, "numbers", numbers)

    results = release.run(scratch)
    interface = {
        "calls": snapshots.calls(),
        "results": {name: snapshots.shapes(release, name, results[name]) for name in results},
        "commands": snapshots.commands(),
        "study": {"keys": snapshots.study_keys()},
    }
    write_json(release, "interface", interface)

    outputs = {}
    for study in sorted(release.STUDIES.glob("*.toml")):
        estim.run_study(study, out=scratch / study.stem, workers=1)
        outputs[study.stem] = snapshots.outputs(scratch / study.stem)
    write_json(release, "outputs", outputs)
    kept = release.FIXTURES / "output_folder"
    shutil.copytree(scratch / release.OUTPUT_STUDY, kept, dirs_exist_ok=True)


if __name__ == "__main__":
    if Path(estim.__file__).resolve().parents[1] == Path(__file__).resolve().parents[2]:
        raise SystemExit("This is the project's own estim. Put the release first in PYTHONPATH.")
    warnings.simplefilter("ignore", estim.EstimWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))
