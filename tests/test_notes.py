"""A note is its words to a user, and a code, a severity and fields to the report."""

import copy
import pickle

from estim.notes import Caution, Phrase, Stages, StageWords, joined, worded

WORDS = StageWords("stage", {"4": "mother (4)"})


def borrowed():
    rate = Phrase("survival of {stage}", stage=Stages("4", "state"))
    return Caution(
        "borrowed", "In {years} years the {rate} was {p:.1f}.", years=4, rate=rate, p=0.44
    )


def test_a_note_reads_as_its_words():
    note = borrowed()
    assert note == "In 4 years the survival of state 4 was 0.4."
    assert (note.code, note.fields["years"]) == ("borrowed", 4)


def test_only_the_stages_are_reworded():
    assert borrowed().worded(WORDS) == "In 4 years the survival of stage mother (4) was 0.4."
    assert Stages(["3", "4"], "States").worded(WORDS) == "Stages 3, mother (4)"
    assert Stages("4", quoted=True).worded(WORDS) == '"mother (4)"'
    assert worded("state 4", WORDS) == "state 4"


def test_joined_phrases_keep_their_fields_and_their_braces():
    text = joined(["Write { a = 1 }", Stages("4", "state")], " for ")
    assert text == "Write { a = 1 } for state 4"
    assert text.worded(WORDS) == "Write { a = 1 } for stage mother (4)"


def test_a_note_survives_pickling_and_copying():
    for note in (pickle.loads(pickle.dumps(borrowed())), copy.deepcopy(borrowed())):
        assert isinstance(note, Caution)
        assert note == borrowed()
        assert note.code == "borrowed"
        assert note.worded(WORDS) == borrowed().worded(WORDS)


def test_added_phrases_keep_their_fields_and_a_note_keeps_its_code_under_a_subject():
    assert ("of " + Stages("4", "state") + ".").worded(WORDS) == "of stage mother (4)."
    note = borrowed().about("site {a}")
    assert note.worded(WORDS).startswith("site {a}: In 4 years the survival of stage mother (4)")
    assert (type(note), note.code, note.fields["years"]) == (Caution, "borrowed", 4)
