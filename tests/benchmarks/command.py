"""How long the command takes to show its help, beside the import of pandas."""

import resource
import subprocess
import sys

from peers import Outcome, peak_megabytes, timed

CORES = 2


def measure():
    def run(*arguments):
        command = [sys.executable, *arguments]
        return timed(lambda: subprocess.run(command, check=True, capture_output=True), 11)

    (seconds, done), theirs = run("-m", "estim", "--help"), run("-c", "import pandas")[0]
    megabytes = peak_megabytes(resource.RUSAGE_CHILDREN)
    yield Outcome(
        "estim --help", seconds, "import pandas", theirs, b"Usage" in done.stdout, 1, megabytes
    )
