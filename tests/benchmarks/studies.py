"""Two studies as whole processes: the simulated sifaka with and without `--quick`, and three models
of real buzzards with their fit tests and remedies, beside a limit of half a minute.

The buzzards' deviances are MARK's.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from peers import EXAMPLE, Outcome, public_file, run_study

CORES = 2
BY_AGE = "~ I(age == 1) + I(age >= 2) + time"
BUZZARDS = """
[histories]
file = '{file}'
kind = "live_dead"
first_occasion = 2007
[models]
survival = {survival}
resighting = ["~ time"]
recovery = ["~ I(age > 0)"]
fixed = [{{ rate = "fidelity", value = 1 }}]
"""


def sifaka():
    study = EXAMPLE / "study.toml"
    run_study(study)  # compiles
    full, quick = zip(
        *((run_study(study), run_study(study, "--quick")) for _ in range(3)), strict=True
    )
    seconds, in_full = (np.median([run.seconds for run in runs]) for runs in (quick, full))
    agree = quick[0].results["population"]["risk"] == full[0].results["population"]["risk"]
    work = "the sifaka example, with `--quick`"
    return Outcome(work, seconds, "in full", in_full, agree, 1, quick[0].megabytes)


def buzzards():
    file = public_file("histories", "buzzards_live_dead.csv")
    survival = [f"{BY_AGE} + I(age == 0):condition", f"{BY_AGE} + condition", BY_AGE]
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder) / "study.toml"
        study.write_text(BUZZARDS.format(file=file, survival=json.dumps(survival)))
        run_study(study)  # compiles
        run = run_study(study)
    deviances = [model["neg2loglik"] for model in run.results["models"][:2]]
    agree = np.allclose(deviances, [6649.3766, 6652.4712], rtol=0, atol=0.01)
    work = "2,723 buzzards: three models, their tests and remedies"
    return Outcome(work, run.seconds, "the limit", 30, agree, 1, run.megabytes)


def measure():
    yield sifaka()
    yield buzzards()
