"""What `estim check` shows: one file, or all the data of a study against its life cycle."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from estim.display import Shown
from estim.messages import InputError
from estim.study.survey import parse_options, survey


def readings(
    path: Path, kind: str | None, settings: list[str]
) -> Iterator[tuple[str, Shown, Sequence[str]]]:
    """A name, the data and the notes for each file."""
    if path.suffix.lower() != ".toml":
        found = survey(path, kind, parse_options(settings))
        yield f"{path.name}, read as {found.kind.replace('_', ' ')}", found.data, found.notes
        return
    if kind or settings:
        raise InputError("--as and --set apply to a data file. Put the keys in the study file.")
    from estim.recapture.model.design import Design
    from estim.recapture.model.rates import RATES
    from estim.recapture.model.setting import Setting
    from estim.study.coherence import check_study
    from estim.study.file import ModelsSection, read_study
    from estim.study.inputs import Inputs

    check_study(plan := read_study(path), path.name)
    inputs, models = Inputs(plan, path), plan.models or ModelsSection()
    if inputs.histories:
        given = models.given("fixed", "uncertain", "unobservable")
        setting = Setting(
            inputs.histories, inputs.cycle, rainfall=inputs.rainfall, yearly=inputs.yearly, **given
        )
        for rate, texts in models.given(*RATES).items():
            for text in texts:
                Design(setting, RATES[rate], text)
        yield "histories", inputs.histories, [*inputs.histories.notes, *setting.records.notes]
    for name in ("rainfall", "yearly", "troops", "rates"):
        if data := getattr(inputs, name):
            yield name, data, data.notes
