"""The opening of the page: what fits on its first screen, and what waits below it."""

import math
from itertools import groupby
from typing import NamedTuple

from estim.notes import Caution, joined
from estim.report.cautions import findings_of
from estim.report.results import SCOPE, Results
from estim.report.section import Rank

# A screen of 1280 by 800 holds this many lines of this many characters below the title, in the
# widest of the usual fonts. The space between two entries counts as a part of a line.
_LINES, _ANSWER_WIDTH, _QUESTION_WIDTH, _GAP = 31, 104, 26, 0.3
# The verdict and its figure stay in the opening, however long the cautions are.
_FEWEST_ANSWERS = 2


class Opening(NamedTuple):
    """The top of the page. Each answer is a question with its text.

    The first screen has the `answers`, every caution that is not an alarm above them, and the
    `scope`, which is what any such study assumes. What the study file sets is folded: `assumed` has
    it by topic. Below come the `later` answers, for which there was no room, and the `background`.
    """

    answers: list[tuple[str, str]]
    cautions: list[Caution]
    scope: str
    assumed: dict[str, str]
    later: list[tuple[str, str]]
    background: list[tuple[str, str]]


def opening_of(results: Results) -> Opening:
    """The answers get the room that the cautions and the scope leave, in the order of their ranks.
    A study that has no answers opens with its headlines."""
    cautions = [note for note in results.cautions if note not in results.alarms]
    assumed: dict[str, str] = {}
    for topic, assumptions in groupby(results.assumptions, key=lambda each: each.topic):
        assumed[topic] = joined(each.text for each in assumptions)
    scope = assumed.pop(SCOPE, "")
    if not (answers := results.answers()):
        return Opening(results.headlines(), cautions, scope, assumed, [], [])

    always_shown = [*results.alarms, results.description, *results.unchecked, scope]
    for caution in cautions:
        always_shown += [*findings_of(caution), caution.advice]
    room = _LINES - sum(_lines(text) for text in always_shown if text)
    deciding = max(len(results.answers(down_to=Rank.USUAL)), _FEWEST_ANSWERS)
    shown = 0
    for question, answer in answers[:deciding]:
        room -= max(_lines(answer), _lines(question, _QUESTION_WIDTH))
        if room >= 0 or shown < _FEWEST_ANSWERS:
            shown += 1
    later, background = answers[shown:deciding], answers[deciding:]
    return Opening(answers[:shown], cautions, scope, assumed, later, background)


def _lines(text: str, width: int = _ANSWER_WIDTH) -> float:
    return math.ceil(len(text) / width) + _GAP
