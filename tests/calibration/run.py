"""Bias, and the coverage of 95% intervals, over simulated studies.

usage: python -m tests.calibration.run [--studies N] [--posteriors N] [PART ...]

The parts are years, density, remedies, marks, counts, jolly_seber and troops, which run by default;
immigration, which samples an integrated model for each study; and likelihood, bootstrap and
posterior, which forecast the sifaka without year effects. The work is shared among local Dask
workers, and an interrupted run goes on from build/calibration. The exit status is 1 if a target is
missed.
"""

import argparse
import sys
from functools import partial

import dask
import numpy as np
import pandas as pd
from distributed import Client

from estim.inference.checkpoints import resuming
from estim.inference.parallel import checked_workers, cores, parallel_map
from tests.calibration import counts, density, jolly_seber, marks, remedies, years
from tests.calibration.studies import FIGURES, SIZES, TROOP_FIGURES, analyse, analyse_troops

METHODS = {
    "likelihood": ("rate table", "normal draws", "model average"),
    "bootstrap": ("bootstrap",),
    "posterior": ("posterior",),
}


def summary(results, figures):
    """From (study, truth and estimate and limits, figure). Figures of one name are pooled."""
    truth, estimate, low, high = results.transpose(1, 0, 2)
    done = np.isfinite(estimate)
    covered = np.where(done, (low <= truth) & (truth <= high), np.nan)
    means = {"bias": estimate - truth, "coverage": covered, "failed": ~done}
    table = pd.DataFrame({name: pd.DataFrame(values).mean() for name, values in means.items()})
    table["median bias"] = pd.DataFrame(estimate - truth).median()
    table["width"] = pd.DataFrame(high - low).median()
    groups = table.groupby(list(figures), sort=False)
    return groups.mean().assign(worst=groups["coverage"].min())


def _cell(row):
    worst = f" [{row.worst:.0%}]" if row.worst < row.coverage else ""
    return f"{row.coverage:.1%}{worst} ({row.bias:+.3f})" if row.failed < 1 else ""


def main(arguments, workers):
    def many(function, count, *name):
        with resuming("build/calibration", count, *name):
            return np.array(
                parallel_map(
                    function, range(count), workers=workers, label="Studies", resumable=True
                )
            )

    missed = False
    if "years" in arguments.parts:
        tasks = years.tasks(arguments.studies)
        missed = years.report(
            tasks, many(partial(years.run, arguments.studies), len(tasks), "years")
        )
    for name in density.WORLDS if "density" in arguments.parts else ():
        results = many(partial(density.analyse, name), arguments.studies, name)
        missed |= density.report(name, results)
    for name in remedies.WORLDS if "remedies" in arguments.parts else ():
        results = many(partial(remedies.analyse, name), arguments.studies, name)
        missed |= remedies.report(name, results)
    for name in marks.WORLDS if "marks" in arguments.parts else ():
        missed |= marks.report(name, many(partial(marks.analyse, name), arguments.studies, name))
    for name in counts.WORLDS if "counts" in arguments.parts else ():
        missed |= counts.report(name, many(partial(counts.analyse, name), arguments.studies, name))
    for name in jolly_seber.WORLDS if "jolly_seber" in arguments.parts else ():
        results = many(partial(jolly_seber.analyse, name), arguments.studies, name)
        missed |= jolly_seber.report(name, results)
    if (name := "immigration") in arguments.parts:
        counts.report(name, many(partial(counts.analyse, name), arguments.posteriors, name))
    if set(METHODS) & set(arguments.parts):
        print("| size | method | studies | failed | survival | moves | λ | log λs | width for λ |")
    for part in (name for name in METHODS if name in arguments.parts):
        # The middle size shows only where the default intervals stop needing a caution.
        for size in list(SIZES)[:: 1 if part == "likelihood" else 2]:
            count = arguments.posteriors if part == "posterior" else arguments.studies
            results = many(partial(analyse, size, METHODS[part]), count, size, part)
            for n, method in enumerate(METHODS[part]):
                table = summary(results[:, n], FIGURES)
                cells = map(_cell, table.itertuples())
                growth, failed = table.loc["λ"], table["failed"][table["failed"] < 1].max()
                width = f"{growth.width:.3f}" if growth.failed < 1 else ""
                row = (size, method, f"{count:,}", f"{failed:.1%}", *cells, width)
                print("|", " | ".join(row), "|", flush=True)
                default = (size, method) == (next(iter(SIZES)), "model average")
                missed |= default and not 0.93 <= growth.coverage <= 0.97
    for count in (200, 25) if "troops" in arguments.parts else ():
        table = summary(
            many(partial(analyse_troops, count), arguments.studies, count), TROOP_FIGURES
        )
        cells = [
            f"{c:.1%} ({b:+.2f}; {f:.1%})"
            for c, b, f in table[["coverage", "median bias", "failed"]].to_numpy()
        ]
        print(f"| {count} troops |", " | ".join(cells), "|", flush=True)
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        default=["years", "density", "remedies", "marks", "counts", "jolly_seber", "troops"],
    )
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--posteriors", type=int, default=300)
    # Dask's default returns memory to the system so eagerly that it costs a fifth of the time.
    dask.config.set(
        {
            "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 28,
            "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 25,
        }
    )
    with Client(
        n_workers=cores(), threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        sys.exit(main(parser.parse_args(), checked_workers(client)))
