"""The time that the command takes to answer."""

import resource
import subprocess
import sys

from peers import Outcome, peak_megabytes, timed


def measure():
    def run(*arguments):
        command = [sys.executable, *arguments]
        return timed(lambda: subprocess.run(command, check=True, capture_output=True), 11)

    (seconds, done) = run("-m", "estim", "--help")
    megabytes = peak_megabytes(resource.RUSAGE_CHILDREN)
    theirs = run("-c", "import pandas")[0]
    yield Outcome(
        "estim --help", seconds, "import pandas", theirs, b"Usage" in done.stdout, 1, megabytes
    )
