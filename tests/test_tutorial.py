"""The tutorial, followed as a reader would follow it. `.ci/run` runs this apart from the rest."""

import re
import tomllib
from pathlib import Path

import pytest

from tests.support import ROOT, command


@pytest.mark.ci
def test_each_command_prints_what_the_tutorial_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    sections, printed, shown = {}, "", 0
    for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page):
        header = ""
        for line in filter(None, block.splitlines()):
            program, *arguments = line.split()
            if language == "toml" and line.startswith("["):
                header = line
            elif language == "toml":
                sections.setdefault(header, [header]).append(line)
                study = "\n".join(line for lines in sections.values() for line in lines)
                Path("mine.toml").write_text(study, encoding="utf-8")
            elif language == "sh" and program == "cd":
                monkeypatch.chdir(*arguments)
            elif language == "sh":
                status, printed = command(*arguments)
                assert (program, status) == ("estim", 0), printed
            elif language == "text":
                assert " ".join(line.split()) in printed
                shown += 1
    assert shown > 10 and Path("results/report.html").is_file()
    mine, given = (tomllib.loads(Path(n).read_text("utf-8")) for n in ("mine.toml", "study.toml"))
    assert mine == given
