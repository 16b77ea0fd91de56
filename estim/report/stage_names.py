"""How a page calls the stages: by one noun, and by the names that the study gives their codes.

Only what people read is reworded. `results.json` and the CSV files keep the codes.
"""

import re
from collections.abc import Iterable, Mapping


class StageNames:
    """A label keeps its code, as in "mother (4)", since formulas and data files use the code."""

    def __init__(self, stages: Iterable[str], names: Mapping[str, str], noun: str) -> None:
        self.noun = noun
        self.labels = {stage: f"{name} ({stage})" for stage, name in names.items()}
        longest_first = sorted({*stages, *names}, key=len, reverse=True)
        code = rf"(?:{'|'.join(map(re.escape, longest_first)) or '(?!)'})(?!\w|\.\d)"
        self._code = re.compile(rf"(?<!\w){code}")
        # These are the phrases in which a sentence names stages.
        self._after_noun = re.compile(rf"\bsta[tg]e(s {code}(?:, {code})*| \"?{code})")
        self._move = re.compile(rf"(?:transition|go|;|\)) from {code} to {code}(?: or {code})*")

    def in_text(self, text: str) -> str:
        def labelled(phrase: str) -> str:
            return self._code.sub(lambda code: self.labels.get(code[0], code[0]), phrase)

        def after_noun(match: re.Match[str]) -> str:
            plural, _, stages = match[1].partition(" ")
            return f"{self.noun}{plural} {labelled(stages)}"

        text = self._move.sub(lambda match: labelled(match[0]), text)
        return self._after_noun.sub(after_noun, text)

    def checked(self, text: str, worded: str) -> str:
        return self.in_text(text)
