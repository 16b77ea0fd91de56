"""The `estim` command. The numerical stack loads only once there is work to do."""

import io
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

import estim
from estim.messages import EstimWarning, InputError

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
        int | None, typer.Option(min=1, help="How many cores to use. By default, all.")
    ] = None,
) -> None:
    """Run a study file, and write report.html, results.json and CSV tables."""
    from rich.console import Console

    from estim.report.terminal import inert, print_summary

    # A console that cannot show λ must not fail a finished run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimWarning)  # the summary lists them
            results = estim.run_study(study, out=out, workers=workers)
    except InputError as error:
        typer.echo(f"estim: {inert(str(error))}", err=True)
        raise typer.Exit(2) from None
    print_summary(results, Console())
