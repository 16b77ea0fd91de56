"""The `estim` command. The numerical stack loads only once there is work to do."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import estim
from estim.messages import EstimWarning, InputError, inert

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"estim {estim.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Wildlife demography from field data: survival, transitions and population growth."""


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="The study file, in TOML.")],
    out: Annotated[Path, typer.Option(help="The folder for the report, results and tables.")],
    workers: Annotated[
        str | None,
        typer.Option(help="How many cores to use, by default all; or a Dask scheduler's address."),
    ] = None,
    quick: Annotated[
        bool,
        typer.Option("--quick", help="Leave out figures, and analyses that nobody asked for."),
    ] = False,
) -> None:
    """Run a study file, and write report.html, results.json and CSV tables."""
    with _as_command():
        from estim.report.terminal import print_summary

        cores = int(workers) if workers and workers.isdecimal() else workers
        print_summary(estim.run_study(study, out=out, workers=cores, quick=quick))


@app.command()
def check(
    file: Annotated[Path, typer.Argument(help="A data file, or a study file for all of its data.")],
    kind: Annotated[
        str | None,
        typer.Option(
            "--as",
            help="histories, births, counts, rainfall, troops, life_table, matrix or yearly.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", help='A key of the study file, as in "unit = in".')
    ] = None,
) -> None:
    """Say how a file is understood and what looks wrong, without fitting."""
    with _as_command():
        from estim.readers.tables.findings import FindingsError
        from estim.report.terminal import print_reading
        from estim.study.checking import in_full, readings

        try:
            for name, data, notes in readings(file, kind, settings or []):
                print_reading(name, data, [in_full(note) for note in notes])
        except FindingsError as error:
            for finding in error.findings:
                typer.echo(f"estim: {inert(finding.in_full())}", err=True)
            raise typer.Exit(2) from None


@app.command()
def init(
    files: Annotated[list[Path], typer.Argument(help="The data files of one study.")],
    out: Annotated[Path, typer.Option(help="The study file to write.")] = Path("study.toml"),
) -> None:
    """Write a commented study file to start from."""
    with _as_command():
        from estim.study.starter import write_starter

        for fault in write_starter(files, out):
            typer.echo(inert(f"To do: {fault}"))
        typer.echo(inert(f"Wrote {out}. Read it through, then: estim run {out} --out results"))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="By default, one of that name.")] = None,
) -> None:
    """Copy an example study into a folder. Real data are downloaded."""
    with _as_command():
        if name is None:
            for title, holds, source, download in estim.datasets.available().to_numpy():
                suffix = " (a download)" if download else ""
                typer.echo(f"{title:15}{holds}{suffix}\n{'':15}{source}")
            return
        study = estim.datasets.copy(name, folder or name)
        typer.echo(f"{estim.datasets.load(name)}\nNext: estim run {study} --out results")


def start() -> None:
    """Run the command as a process of its own, and so with settings that a library may not make."""
    # Work is shared out by estim. Idle threads of the linear algebra would spin on the same cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Being told to end is like Ctrl-C: finished work is written down, and renames are undone.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    app(prog_name="estim")


@contextmanager
def _as_command() -> Iterator[None]:
    """Bad input ends in one message and status 2. Cautions are left to the summary."""
    # A console that cannot show λ must not fail a finished run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimWarning)
            yield
    except InputError as error:
        typer.echo(f"estim: {inert(str(error))}", err=True)
        raise typer.Exit(2) from None
    except OSError as error:
        if error.filename is None:
            raise
        fault = f"{error.filename} cannot be used ({error.strerror}). Check the path."
        typer.echo(f"estim: {inert(fault)}", err=True)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        advice = "The same command goes on from any simulation that was finished."
        typer.echo(f"estim: stopped. {advice}", err=True)
        raise typer.Exit(130) from None
