"""What a quick run has left out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from estim.messages import in_prose
from estim.report.section import Line, Section


@dataclass(repr=False)
class QuickReport(Section):
    """`left_out` names the analyses that a full run would have tried."""

    left_out: list[str]

    template = "quick.html.jinja"

    @property
    def sentence(self) -> str:
        left_out = in_prose(f"the {name}" for name in ("figures", *self.left_out))
        return f"It leaves out {left_out}. To get them, run the study without --quick."

    def headlines(self) -> Iterator[Line]:
        yield Line("Quick run", self.sentence)

    def document(self) -> dict[str, Any]:
        return {"left_out": ["figures", *self.left_out]}
