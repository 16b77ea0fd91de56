"""The hoopoe example on two cores, as a whole process, beside a limit of three minutes.

Its integrated model must converge, and find immigration that is clearly above 0. The second run is
timed, since the first also compiles.
"""

import shutil
import tempfile
from pathlib import Path

from peers import EXAMPLE, Outcome, public_file, run_study

CORES = 2


def measure():
    with tempfile.TemporaryDirectory() as folder:
        for file in (
            EXAMPLE.with_name("hoopoe") / "study.toml",
            public_file("joint", "hoopoe.rda"),
        ):
            shutil.copy(file, folder)
        first, run = (run_study(Path(folder) / "study.toml") for _ in range(2))
    model = run.results["integrated"]
    agree = model["max_r_hat"] < 1.01 and model["immigration"]["low"] > 0.1
    remark = f"R-hat {model['max_r_hat']:.3f}. The first run took {first.seconds:.0f} s."
    work = "the hoopoe example, with its integrated model"
    yield Outcome(work, run.seconds, "the limit", 180.0, agree, 1, run.megabytes, remark=remark)
