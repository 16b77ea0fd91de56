"""report.html: one self-contained page."""

import re
from typing import TYPE_CHECKING

import jinja2
import pandas as pd

from estim.forecast.forecast import Forecast
from estim.forecast.growth.mean import BY_STAGE, HEADLINES, Growth
from estim.notes import Caution
from estim.report.answer import answers, assumed
from estim.report.figures import Figures
from estim.report.methods import methods, references
from estim.report.plots import recapture, style
from estim.report.results import Results
from estim.report.tables import readable

if TYPE_CHECKING:
    from estim.recapture.selection.model_set import ModelSet

_MOST_ROWS, _MOST_COLUMNS = 400, 100


def render_page(results: Results, figures: Figures) -> str:
    """The page, whose pictures are drawn by `figures`."""
    methods_text = methods(results)
    loader, undefined = jinja2.PackageLoader("estim.report"), jinja2.StrictUndefined
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=undefined)
    environment.trim_blocks = environment.lstrip_blocks = True
    environment.tests["caution"] = lambda note: isinstance(note, Caution)
    environment.tests["nan"] = pd.isna
    environment.globals.update(
        results=results,
        readable=readable,
        table_start=lambda frame: frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS],
        model_table=_model_table,
        stage_table=_stage_table,
        growth_table=_growth_table,
        bar_height=lambda rows: 0.9 + 0.22 * min(len(rows), style.MOST_BARS),
        picture=figures.picture,
        answers=list(answers(results)),
        assumed=assumed(results),
        names=results.names,
        in_whole_animals=_in_whole_animals,
        as_counted=_as_counted,
        methods=methods_text,
        references=references(methods_text),
        plots=recapture,
    )
    with style.style(results.names):  # The templates name the series of some plots.
        page = environment.get_template("report.html.jinja").render()
    titles = re.findall(r'<h2 id="(\w+)">([^<]+)</h2>', page)
    links = " ".join(f'<a href="#{name}">{title}</a>' for name, title in titles)
    return page.replace("<nav></nav>", f"<nav>{links}</nav>")


def _model_table(models: "ModelSet") -> pd.DataFrame:
    agreed = [
        f"{fit.starts_agreeing} of {fit.starts}" if fit.converged else "failed" for fit in models
    ]
    table = models.summary().assign(starts_agreeing=agreed)
    position = table.columns.tolist().index("parameters") + 1
    table.insert(position, "neg2loglik", models.table["neg2loglik"])
    return table.set_axis(range(1, len(table) + 1)).reset_index(names="model")


def _as_counted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of risks whose `decline` counts animals. On the page that word is the quota's."""
    renamed = {"decline": "fewer_animals"}
    if "quantity" in table:
        return table.replace({"quantity": renamed})
    return table.rename(columns=renamed)


def _in_whole_animals(table: pd.DataFrame) -> pd.DataFrame:
    numbers = table.columns.intersection(["estimate", "se", "low", "high"])
    return table.round(dict.fromkeys(numbers, 0)).astype(dict.fromkeys(numbers, "Int64"))


def _growth_table(growth: Forecast) -> pd.DataFrame:
    reasons = [growth.quantity(name).reason or "" for name in HEADLINES]
    if (years := growth.population.step) != 1 and (steps := growth.generation_time.estimate) > 0:
        reasons[HEADLINES.index("generation_time")] += f" That is {steps * years:.1f} years."
    units = {"lambda": f"per {growth.time_unit}", "generation_time": f"{growth.time_unit}s"}
    table = growth.summary()
    table = table.assign(unit=table["quantity"].map(units), note=pd.Series(reasons))
    return table[table["quantity"].isin([*HEADLINES, "intrinsic_rate"])]


def _stage_table(growth: Growth) -> pd.DataFrame:
    def cell(name: str, index: int) -> str:
        value = growth.quantity(name, index)
        if pd.isna(value.estimate):
            return "undefined"
        if pd.isna(value.low):
            return f"{value.estimate:.3f}"
        high = "∞" if pd.isna(value.high) else f"{value.high:.3f}"
        return f"{value.estimate:.3f} ({value.low:.3f}–{high})"

    table = growth.stages[["stage"]]
    return table.assign(**{name: [cell(name, n) for n in table.index] for name in BY_STAGE})
