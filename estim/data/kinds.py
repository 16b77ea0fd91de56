"""The kinds of histories: the rates, sample size, tables and words of each.

Other code asks `histories.about` for the table, the sentence or the refusal that it needs, and does
not test which kind it has. This is the part of a kind that needs no model, so that reading and
describing data load no compiler. Its likelihood, simulation and check of fit are in
`recapture/kinds`.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from estim.arrays import Bools, Floats, Ints, last_true
from estim.data.biographies import Biographies
from estim.data.encounters import NEVER, NOT_RECORDED, Encounters
from estim.data.kaplan_meier import INSTANT, kaplan_meier
from estim.messages import InputError, counted, plain_number
from estim.notes import Caution, Note, Phrase, Stages, joined

# Records that a work is cited, and returns its name.
Cite = Callable[[str], str]
# What only some kinds offer, and what the others say.
_REFUSALS = {
    "abundance": "Abundance needs live sightings, and these are {words}.",
    "age_classes": "Animals do not age within {words}. Make age a group instead of age_classes.",
    "marked_at_age": (
        "In {words} each release counts anew, so its age is not that at marking. Give an array "
        "for each age class at release, and no marked_at_age or birth_year."
    ),
    "mark_loss": (
        "In {words} a lost mark is not mistaken for a death, so there is nothing to correct. "
        "Remove mark_loss."
    ),
    "contingency_tests": (
        "The test of {words} needs a fit. See the goodness_of_fit of the result of fit_models."
    ),
    "paths": "In {words} no state is hidden, so there is no path to find.",
    "plans": "Study plans are for live recaptures, and these are {words}.",
    "transients": "Transients show only in resightings. Remove transients.",
    "typed_history": "A history can be typed for live recaptures, and these are {words}.",
}
_AGES = ("age_classes", "marked_at_age")
_TEST_OF_DEATHS = "parametric bootstrap of the Freeman–Tukey statistic of the deaths"
# Intervals for λ held their level in simulated studies a little larger than this (docs/checks.md).
_FEW_RELEASES = 400


class Animals(NamedTuple):
    """Sets of identical animals: their `labels` and `counts`, and the set `of_row` of each row."""

    labels: Sequence[str]
    counts: Ints
    of_row: Ints


class Kind:
    """Some histories, seen as one kind of data. The defaults suit animals that are seen alive.

    Attributes
    ----------
    name, words
        What `kind` is set to, and what messages call such data.
    rates
        The rates of its models, besides those that options add, such as transience.
    derived
        The further tables of its fits, by their names in `recapture/estimates/rate_table.py`.
    offers
        Those of the `_REFUSALS` that it does not give.
    remedies
        The names of the remedies for misfit that its models can take.
    sample_unit, marked_unit
        What the sample size of AICc counts, and what `animals` does.
    omitted_tests
        The contingency tests that such data cannot give.
    births_all_year
        Whether the births that it records come at any time between two birthdays.
    model, fit_test
        How a paper names its model and its test of fit.
    citation, model_detail
        The work that the model is cited from, or else what to say of it.
    survive, summary_title
        The verb for what its survival measures, and the title of its `summary`.
    sampling_assumptions
        What its design takes for granted, as sentences.
    drawn_by, charted
        The function in `report.plots` that draws such data, and the columns of `summary` shown.
    """

    name: ClassVar[str]
    words: ClassVar[str]
    rates: ClassVar[tuple[str, ...]]
    sample_unit: ClassVar[str] = "release"
    marked_unit: ClassVar[str] = "animal"
    omitted_tests: ClassVar[tuple[str, ...]] = ()
    births_all_year: ClassVar[bool] = False
    model: ClassVar[str]
    citation: ClassVar[str] = ""
    model_detail: ClassVar[str] = ""
    fit_test: ClassVar[str]
    derived: ClassVar[tuple[str, ...]] = ()
    offers: ClassVar[tuple[str, ...]] = ()
    remedies: ClassVar[tuple[str, ...]] = ("transients", "trap_response", "memory", "classes")
    survive: ClassVar[str] = "survive and stay"
    summary_title: ClassVar[str] = "Animals seen on each occasion"
    sampling_assumptions: ClassVar[tuple[str, ...]] = ()
    drawn_by: ClassVar[str] = "recapture.sightings"
    charted: ClassVar[tuple[str, ...]] = ("resighted", "newly_marked")
    _refusals: ClassVar[dict[str, str]] = _REFUSALS

    def __init__(self, data: Encounters) -> None:
        self.data = data

    def refusal(self, analysis: str) -> str | None:
        """Why these data do not allow one of the analyses in `_REFUSALS`; None if they do."""
        if analysis in self.offers:
            return None
        return self._refusals[analysis].format(words=self.words)

    def require(self, analysis: str) -> None:
        if refusal := self.refusal(analysis):
            raise InputError(refusal)

    def why_no_rate(self, rate: str) -> str | None:
        """Why its models lack a rate that only some kinds have; None if they have it."""
        if rate in self.rates:
            return None
        named_by_kind = [name for name in KINDS_OF_FILES if name != MArrays.name]
        wanted = " or ".join(f'"{name}"' for name in named_by_kind if rate in KINDS[name].rates)
        if not wanted:
            return (
                "It belongs to Jolly–Seber models, which need live recaptures and an entry formula."
            )
        return f"The histories are {self.words}, and this rate needs kind = {wanted}."

    @property
    def animals(self) -> int:
        return int(self.new_animals().sum())

    def new_animals(self) -> Ints:
        """For each row, the animals that no earlier row holds."""
        return self.data.counts

    def distinct_animals(self) -> Animals:
        return Animals(self.data.labels, self.data.counts, np.arange(len(self.data.counts)))

    def row_variables(self) -> dict[str, Ints]:
        """The variables of formulas that each row has one value of, besides its traits."""
        return {}

    def oldest_age(self) -> int:
        """The greatest age at which an animal is known to have begun an interval."""
        data = self.data
        last = last_true(data.codes > 0)
        if data.died is not None:
            last = np.maximum(last, data.died)
        return int((data.ages_at_marking + last.clip(max=data.occasions - 2) - data.first).max())

    def sample_size(self) -> int:
        """The releases before the last occasion, as in MARK."""
        data = self.data
        sightings = (data.codes[:, :-1] > 0).sum(axis=1)
        lost_early = ~data.released & (data.codes[:, -1] <= 0)
        return int(data.counts @ (sightings - lost_early))

    def outcomes(self) -> dict[str, Ints]:
        """What a model predicts: "resightings" by row, and "deaths" by interval."""
        return {}

    def summary(self) -> pd.DataFrame:
        data, seen = self.data, self.data.codes > 0
        marked = np.bincount(data.first, data.counts, data.occasions).astype(int)
        lost = np.bincount(last_true(seen), data.counts * ~data.released, data.occasions)
        table = pd.DataFrame({"time": [data.time(t) for t in range(data.occasions)]})
        table["seen"] = data.counts @ seen
        table["newly_marked"] = marked
        table["resighted"] = table["seen"] - marked
        table["not_released"] = lost.astype(int)
        if len(data.states) > 1:
            for code, state in enumerate(data.states, 1):
                table[f"in state {state}"] = data.counts @ (data.codes == code)
        return table

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that describe such data, by the names of their CSV files."""
        return {"occasions": self.summary()}

    def m_array(self, groups: NDArray[Any] | None = None) -> pd.DataFrame:
        raise InputError(f"{self.data.source} holds {self.words}, which have no m-array.")

    def kaplan_meier(self, rows: Bools | None = None) -> pd.DataFrame:
        raise InputError(f"{self.data.source} holds {self.words}, not known fates or biographies.")

    def curve_axis(self) -> tuple[str, str]:
        """The column along which `kaplan_meier` runs, and its label in a plot."""
        return "time", self.data.time_unit

    def life_table(self) -> pd.DataFrame:
        raise InputError(
            f"A life table needs biographies with ages, which {self.data.source} lacks."
        )

    def headline(self) -> Phrase:
        return joined([counted(self.animals, "animal"), self._dated_span(), self._states()], ", ")

    def sample(self) -> str:
        """What was fitted, as in "the histories of 80 animals"."""
        return f"the histories of {counted(self.animals, 'animal')}"

    def span(self) -> str:
        """The length of the study, as in "12 occasions"."""
        return f"{self.data.occasions} occasions"

    def named_model(self, stages: int, cite: Cite) -> tuple[str, str]:
        """The model of a life cycle with so many stages, and its citation or detail."""
        return self.model, cite(self.citation) if self.citation else self.model_detail

    def named_fit_test(self, cite: Cite) -> str:
        return self.fit_test

    def about_fit_tests(self, noun: str) -> list[str]:
        """Sentences that say what its tests of fit ask. `noun` is the word for a stage."""
        return []

    def rates_title(self, has_moves: bool) -> str:
        return "Survival, moves and resighting" if has_moves else "Survival and resighting"

    def rates_unit(self) -> str:
        """What its main rate is given for, as the start of a sentence."""
        corrected = ", corrected for lost marks" if self.data.mark_loss else ""
        return f"Survival is per {self.data.time_unit}{corrected}"

    def survival_assumptions(self) -> list[str]:
        """What a fitted survival takes for granted."""
        return ["Survival is apparent survival: an animal that leaves for good counts as dead."]

    def emigration_assumptions(self, emigrants_lost: bool) -> list[str]:
        """What a forecast takes for granted besides."""
        return []

    def emigration_note(self, emigrants_lost: bool) -> Note:
        """What a forecast's survival means for the animals that leave."""
        return Note(
            "apparent_survival",
            "Resighting data cannot tell death from permanent emigration, so survival is apparent "
            "survival; immigration is not counted.",
        )

    def unrecorded_note(self, cells: int) -> Note:
        """What a model makes of so many stages that are NOT_RECORDED."""
        return Note(
            "stages_not_recorded",
            "At {sightings} the life cycle allows several stages. The likelihood sums over them, "
            "and the moves show only through survival.",
            sightings=counted(cells, "sighting"),
        )

    def small_sample_notes(self) -> list[Note]:
        """For a forecast without random years, if its normal intervals are doubtful."""
        if (releases := self.sample_size()) >= _FEW_RELEASES:
            return []
        caution = Caution(
            "few_releases",
            "With only {releases} releases, the intervals may be too narrow. In simulated studies "
            "of 50 animals, 95% intervals held the true λ 91% of the time for one model, and 94% "
            'for an average or with uncertainty = "bootstrap".',
            releases=releases,
        )
        return [caution]

    def _resightings(self) -> Ints:
        return (self.data.codes > 0).sum(axis=1) - 1

    def _dated_span(self) -> str:
        return f"{self.span()} ({self.data.time(0)} to {self.data.time(-1)})"

    def _states(self, at: str = "marking") -> str:
        named = [state for state in self.data.states if state != NOT_RECORDED]
        states = Stages(named, "states") if len(named) > 1 else "one state"
        return states + f" at {at}" if self.data.staged_only_at_marking else states


class Resighted(Kind):
    """Marked animals are looked for again, in a population that is open between occasions."""

    def outcomes(self) -> dict[str, Ints]:
        return {"resightings": self._resightings()} | super().outcomes()

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"m_array": self.m_array()}

    def named_fit_test(self, cite: Cite) -> str:
        return self.fit_test.format(work=cite("Pradel et al. 2003"))

    def about_fit_tests(self, noun: str) -> list[str]:
        of_others = super().about_fit_tests(noun)
        return [
            f"{'All but the last are' if of_others else 'These are'} the tests of U-CARE. They ask "
            f"whether animals in one {noun} on one occasion fare alike whatever their past, as "
            "every model below assumes unless it has a term for the difference. A small p means "
            "that they do not.",
            *of_others,
        ]

    def m_array(self, groups: NDArray[Any] | None = None) -> pd.DataFrame:
        """With rows for each level of `groups`, which has a value for each history."""
        data, cut, size = self.data, self.data.segments, len(self.data.states)
        keys = {"time": data.times[cut.start], "state": cut.origin}
        if groups is not None:
            keys = {"group": groups[cut.row]} | keys
        # An outcome is an occasion and a state, numbered as occasion * size + state.
        outcome = np.where(cut.end == NEVER, NEVER, cut.end * size + cut.destination)
        # Columns for every occasion and state in which an animal was seen, recaptured or not.
        row, interval = np.nonzero(data.codes[:, 1:] > 0)
        columns = np.unique((interval + 1) * size + data.codes[row, interval + 1] - 1).tolist()
        rows = pd.DataFrame(keys | {"outcome": outcome, "animals": data.counts[cut.row]})
        table = rows.pivot_table("animals", list(keys), "outcome", "sum", fill_value=0)
        table = table.reindex(columns=[*columns, NEVER], fill_value=0)
        names = [str(data.time(column // size)) for column in columns]
        if size > 1:
            names = [f"{data.time(n // size)}:{data.states[n % size]}" for n in columns]
        table.columns = pd.Index([*names, "never"])
        table.insert(0, "released", table.sum(axis=1))
        table = table.reset_index()
        table["time"] = [plain_number(time) for time in table["time"]]
        table["state"] = [data.states[state] for state in table["state"]]
        return table


class WithDeaths(Kind):
    """Deaths are recorded, so survival is true survival."""

    survive = "survive"

    def deaths(self) -> Ints:
        """By interval."""
        data = self.data
        assert data.died is not None
        return np.bincount(data.died + 1, data.counts, data.occasions)[1:].astype(np.int64)

    def outcomes(self) -> dict[str, Ints]:
        return {"deaths": self.deaths()}

    def summary(self) -> pd.DataFrame:
        table = super().summary().assign(found_dead=np.append(self.deaths(), 0))
        ends_with_sightings = (self.data.codes[:, -1] > 0).any()
        return table if ends_with_sightings else table[:-1]

    def headline(self) -> Phrase:
        is_summary = any(getattr(note, "code", "") == "mark_summary" for note in self.data.notes)
        animals = counted(self.animals, "animal-interval" if is_summary else "animal")
        what = f"{self.words.capitalize()} of {animals}"
        deaths = f"with {counted(int(self.deaths().sum()), 'death')}"
        return joined([what, deaths, self._dated_span(), self._states()], ", ")

    def span(self) -> str:
        return counted(self.data.occasions - 1, "interval")

    def about_fit_tests(self, noun: str) -> list[str]:
        return [
            "A test of deaths sets those recorded beside those that the most general model "
            "expects. A small p means that they differ by more than chance."
        ]

    def rates_title(self, has_moves: bool) -> str:
        return "Survival and the other rates"

    def survival_assumptions(self) -> list[str]:
        return []

    def emigration_assumptions(self, emigrants_lost: bool) -> list[str]:
        if emigrants_lost:
            return ["An animal that leaves alive counts as lost."]
        return ["An animal that leaves alive still counts as one of the population."]

    def emigration_note(self, emigrants_lost: bool) -> Note:
        if emigrants_lost:
            return Note(
                "emigrants_lost",
                "Emigrants are counted as lost, so survival is true survival times fidelity, and "
                'immigrants are not counted. emigrants = "kept" gives the growth wherever they '
                "live.",
            )
        text = (
            "Survival is true survival: an animal that leaves still counts as one of the "
            "population."
        )
        if "fidelity" in self.rates:
            text += ' For the study area alone, write emigrants = "lost" under [population].'
        return Note("true_survival", text)


class Followed(WithDeaths):
    """An animal's fate is known whenever it is at risk."""

    fit_test = f"A {_TEST_OF_DEATHS}"
    summary_title = "Animals at risk, and deaths"
    drawn_by = "recapture.survivorship"

    def summary(self) -> pd.DataFrame:
        data = self.data
        entered = np.bincount(data.first, self.new_animals(), data.occasions)[:-1].astype(int)
        columns: dict[str, Any] = {"time": [data.time(t) for t in range(data.occasions - 1)]}
        columns |= {"entered": entered, **self._at_risk(), "deaths": self.deaths()}
        table = pd.DataFrame(columns)
        return table if data.is_dated else table.drop(columns="time")

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"kaplan_meier": self.kaplan_meier()}

    def kaplan_meier(self, rows: Bools | None = None) -> pd.DataFrame:
        """The curve of all the histories, or of some `rows`."""
        data, at_risk = self.data, self.data.codes[:, :-1] > 0
        assert data.died is not None
        if rows is not None:
            at_risk &= rows[:, None]
        row, interval = np.nonzero(at_risk)
        animals = data.counts[row]
        row, interval = row.repeat(animals), interval.repeat(animals)
        entry, exit_ = self._spans(row, interval)
        return kaplan_meier(entry, exit_, data.died[row] == interval, self.curve_axis()[0])

    def small_sample_notes(self) -> list[Note]:
        return []

    def _at_risk(self) -> dict[str, NDArray[Any]]:
        return {"at_risk": self.data.counts @ (self.data.codes[:, :-1] > 0)}

    def _spans(self, row: Ints, interval: Ints) -> tuple[Floats, Floats]:
        """When some histories start and stop being at risk in some intervals."""
        return self.data.times[interval], self.data.times[interval + 1]


class InSessions(Kind):
    """Animals are trapped on several occasions while the population is closed."""

    citation = "Huggins 1989"
    remedies = ("classes",)  # The others concern the time between sessions.
    sampling_assumptions = ("No animal is born, dies, arrives or leaves within a session.",)
    _refusals = _REFUSALS | {
        "paths": "Paths are not found for closed sessions. Pool each session for that."
    }

    def span(self) -> str:
        return f"{len(self.data.sessions.session)} occasions"


class Recaptures(Resighted):
    name, words = "recaptures", "live recaptures"
    rates: ClassVar[tuple[str, ...]] = ("survival", "transition", "resighting")
    offers = tuple(_REFUSALS)
    model, citation = "multistate Arnason–Schwarz model", "Schwarz et al. 1993"
    fit_test = "The contingency tests of {work}"

    def named_model(self, stages: int, cite: Cite) -> tuple[str, str]:
        if stages == 1:
            return "Cormack–Jolly–Seber model", cite("Lebreton et al. 1992")
        return super().named_model(stages, cite)


class JollySeber(Recaptures):
    """Live recaptures whose first captures are data too. A formula for `entry` makes them so."""

    name, words = "jolly_seber", "live recaptures with entry"
    rates = (*Recaptures.rates, "entry")
    remedies = ()  # Each needs the past of animals that are not marked yet.
    sample_unit = "capture"
    sampling_assumptions = ("Unmarked animals are found, and survive, as marked ones do.",)

    def named_model(self, stages: int, cite: Cite) -> tuple[str, str]:
        if stages == 1:
            return "Jolly–Seber model", cite("Schwarz and Arnason 1996")
        return "multistate Jolly–Seber model", cite("Dupuis and Schwarz 2007")

    def sample_size(self) -> int:
        return int(self.data.counts @ (self.data.codes > 0).sum(axis=1))


class MArrays(Recaptures):
    """A history is one release, and ends at its recapture. No animal's earlier past is known."""

    name, words = "m_arrays", "m-arrays"
    offers = ("age_classes", "contingency_tests", "mark_loss")
    marked_unit = "release"
    omitted_tests = ("3.SR", "3.SM", "3G.SR", "3G.SM", "WBWA")
    remedies = ("trap_response",)
    summary_title = "Releases and recaptures on each occasion"
    drawn_by = "recapture.releases"
    _refusals = _REFUSALS | {
        "abundance": "Abundance needs the histories themselves, and these are {words}.",
        "paths": "Paths need the histories themselves, and these are {words}.",
        "transients": "Transients need the histories themselves, and these are {words}.",
    }

    def summary(self) -> pd.DataFrame:
        seen = super().summary().rename(columns={"newly_marked": "released"})
        return seen[["time", "released", "resighted"]]

    def headline(self) -> Phrase:
        releases = f"M-arrays of {counted(self.animals, 'release')}"
        states = self._states(at="release")
        return joined([releases, self._dated_span(), states], ", ")

    def sample(self) -> str:
        return f"m-arrays of {counted(self.animals, 'release')}"

    def about_fit_tests(self, noun: str) -> list[str]:
        return [
            "These are the tests of U-CARE that m-arrays allow. They ask whether being seen "
            "changes when an animal is next seen. A small p means that it does."
        ]

    def unrecorded_note(self, cells: int) -> Note:
        text = (
            "At {recaptures} the life cycle allows several stages. The likelihood sums over them."
        )
        return Note("stages_not_recorded", text, recaptures=counted(cells, "recapture"))


class KnownFates(Followed):
    name, words = "known_fate", "known fates"
    rates = ("survival", "transition")
    offers = _AGES
    sample_unit = "animal-interval"
    model, model_detail = "known-fate model", "with staggered entry"

    def unrecorded_note(self, cells: int) -> Note:
        text = "At {checks} the stage is not known, so the likelihood sums over those possible."
        return Note("checks_skipped", text, checks=counted(cells, "skipped check"))


class Recoveries(WithDeaths):
    name, words = "recoveries", "dead recoveries"
    rates = ("survival", "transition", "recovery")
    derived = ("brownie_f",)
    offers = (*_AGES, "mark_loss", "paths")
    sample_unit = "marked animal"
    model, model_detail = "recovery model", "in Seber's form"
    fit_test = "Pearson's test of the recovery matrix"
    charted = ("newly_marked", "found_dead")


class LiveDead(Resighted, WithDeaths):
    name, words = "live_dead", "live and dead encounters"
    rates = ("survival", "transition", "resighting", "recovery", "fidelity")
    offers = (*_AGES, "abundance", "contingency_tests", "mark_loss", "paths", "transients")
    model, citation = "joint live–dead model", "Burnham 1993"
    fit_test = f"The contingency tests of {{work}}, with a {_TEST_OF_DEATHS},"
    charted = ("resighted", "newly_marked", "found_dead")


class Lives(Followed):
    """Biographies. A row of the histories is a piece of a spell, within one age and one year."""

    name, words = "biographies", "biographies"
    rates = ("survival",)
    sample_unit = "animal-year"
    model, model_detail = "piecewise exponential model", "with late entry and censoring"
    births_all_year = True
    _refusals = _REFUSALS | {
        "age_classes": 'With dated checks, age_classes needs kind = "biographies".'
    }

    @property
    def lives(self) -> Biographies:
        assert self.data.biographies is not None
        return self.data.biographies

    def new_animals(self) -> Ints:
        animal = self.lives.animal[self.lives.pieces.spell]
        return (np.diff(animal, prepend=-1) != 0).astype(np.int64)

    def distinct_animals(self) -> Animals:
        lives = self.lives
        counts = np.ones(len(lives.names), dtype=np.int64)
        return Animals(lives.names, counts, lives.animal[lives.pieces.spell])

    def row_variables(self) -> dict[str, Ints]:
        """The whole age, and the year of birth."""
        lives = self.lives
        born = np.zeros(len(lives.end)) if lives.born is None else lives.born
        cohort = np.floor(born[lives.pieces.spell]).astype(np.int64)
        return {"age": lives.pieces.age, "cohort": cohort}

    def oldest_age(self) -> int:
        return int(self.lives.pieces.age.max())

    def sample_size(self) -> int:
        return round(float(self.lives.pieces.exposure.sum()))

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = super().tables()
        if self.lives.knows_ages:
            tables["life_table"] = self.life_table()
        return tables

    def curve_axis(self) -> tuple[str, str]:
        return "age", "age in years" if self.lives.knows_ages else "years since entry"

    def life_table(self) -> pd.DataFrame:
        return self.lives.life_table() if self.lives.knows_ages else super().life_table()

    def span(self) -> str:
        return f"{self.sample_size():,} years at risk"

    def _dated_span(self) -> str:
        if not self.data.is_dated:
            return self.span()
        return f"{self.span()} ({self.data.time(0)} to {self.data.time(-2)})"

    def _at_risk(self) -> dict[str, NDArray[Any]]:
        return {"years_at_risk": self.lives.pieces.exposure @ (self.data.codes[:, :-1] > 0)}

    def _spans(self, row: Ints, interval: Ints) -> tuple[Floats, Floats]:
        pieces = self.lives.pieces
        entry, exit_ = pieces.start[row].round(9), pieces.stop[row].round(9)
        return entry, np.maximum(exit_, entry + INSTANT)


class Closed(InSessions):
    name, words = "closed", "closed captures"
    rates = ("resighting",)
    offers = ("abundance",)
    _refusals = InSessions._refusals | {"mark_loss": "Nothing dies in {words}. Remove mark_loss."}
    sample_unit = "animal-occasion"
    model = "Huggins model"
    fit_test = "A parametric bootstrap of the capture frequencies"

    def why_no_rate(self, rate: str) -> str | None:
        if rate == "survival":
            return "Nothing dies in a closed study."
        return super().why_no_rate(rate)

    def sample_size(self) -> int:
        return int(self.data.counts @ (self.data.sessions.records >= 0).sum(axis=1))

    def outcomes(self) -> dict[str, Ints]:
        return {"resightings": self._resightings()}

    def rates_title(self, has_moves: bool) -> str:
        return "Capture"

    def rates_unit(self) -> str:
        return "Resighting is the chance of capture on one occasion"

    def survival_assumptions(self) -> list[str]:
        return []


class Robust(InSessions, Resighted):
    name, words = "robust", "a robust design"
    rates = ("survival", "transition", "resighting", "emigration")
    offers = (*_AGES, "abundance", "contingency_tests", "mark_loss")
    sample_unit = "capture"
    model = "robust-design model"
    fit_test = "The tests of {work}, with a bootstrap of the capture frequencies,"

    def sample_size(self) -> int:
        return int(self.data.counts @ (self.data.sessions.records > 0).sum(axis=1))

    def _dated_span(self) -> str:
        data = self.data
        return f"{data.occasions} sessions ({data.time(0)} to {data.time(-1)}) of {self.span()}"


KINDS: dict[str, type[Kind]] = {
    kind.name: kind
    for kind in (
        Recaptures,
        KnownFates,
        Recoveries,
        LiveDead,
        Lives,
        Closed,
        Robust,
        MArrays,
        JollySeber,
    )
}
KINDS_OF_FILES = [name for name in KINDS if name != JollySeber.name]
