"""Joining tables: the rows of several files, several columns as one name, and a table of traits."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from estim.arrays import Ints, one_value_each
from estim.messages import InputError, counted, listed
from estim.readers.tables.findings import quoted
from estim.readers.tables.grid import Grid, categorical
from estim.readers.tables.numbers import by_text, distinct_texts, is_missing, state_names
from estim.readers.tables.roles import letters_of, numbers
from estim.readers.tables.table import PART, Table, folded

# The column that says which file or sheet a row is from.
FILE = "file"
# Where a file lacks a column, its rows get a dot: a missing value, or an occasion not sampled.
ABSENT = "."
_NEEDED_EVERYWHERE = ("animal", "history", "frequency", "state", "size", "rain", "young", "mothers")


def stack(parts: list[Table], grids: list[Grid]) -> Table:
    """One table of the rows of several. Columns are matched by role, and then by header."""
    _share_dates(parts, grids)
    given, headers = _common_headers(parts)
    columns = {}
    for name in dict.fromkeys(name for common in headers for name in common):
        codes = []
        texts: list[str] = []
        for part, common in zip(parts, headers, strict=True):
            cells = part.frame[common[name]] if name in common else pd.Series([ABSENT])
            of_part, distinct = distinct_texts(cells)
            codes.append(np.broadcast_to(of_part + len(texts), len(part.frame)))
            texts += distinct
        columns[name] = categorical(np.concatenate(codes), texts)
    index = np.concatenate([part.frame.index + n * PART for n, part in enumerate(parts)])
    names = [part.source for part in parts]
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    table = Table(pd.DataFrame(columns, index), listed(names, 2), parts[0].roles, notes)
    table.parts, table.given = names, given
    table.titles = [title for part in parts for title in part.titles]
    table.has_header = all(part.has_header for part in parts)
    table.headers = [
        {name: part.headers[0].get(header, header) for name, header in common.items()}
        for part, common in zip(parts, headers, strict=True)
    ]
    for part, common in zip(parts, headers, strict=True):
        shared = {header: name for name, header in common.items()}
        for key, column, rows in part.dropped:
            table.dropped.append((key, shared.get(column, column), rows.rename(columns=shared)))
    table.name_parts = [name for name in map(table.header_like, parts[0].name_parts) if name]
    if not table.header_like(FILE):
        one_book = len({grid.source for grid in grids}) == 1 and all(g.sheet for g in grids)
        labels = [str(grid.sheet) for grid in grids] if one_book else names
        table.frame[FILE] = categorical(table.part_of_rows, labels)
        for common in table.headers:
            common[FILE] = FILE
    table.note("files_joined", f"joined the rows of {listed(names, 30)}.")
    _refuse_copies(parts)
    return table


def combine_columns(table: Table, columns: Sequence[str]) -> str:
    """Add a column whose cells join those of several, and return its header. It is empty where any
    of theirs is."""
    codes = np.zeros(len(table.frame), dtype=np.int64)
    names: list[list[str]] = [[]]
    for column in columns:
        of_column, texts = distinct_texts(table.frame[column])
        texts = whole_names(texts)
        codes, pairs = pd.factorize(codes * len(texts) + of_column)
        names = [[*names[pair // len(texts)], texts[pair % len(texts)]] for pair in pairs]
    # A slash within a cell is doubled, so that two names can never become one.
    joined = [
        " / ".join(c.replace("/", "//") for c in cells) if all(cells) else "" for cells in names
    ]
    header = " / ".join(columns)
    table.frame[header] = categorical(codes, joined)
    return header


def melt(table: Table, columns: Mapping[str, int | str], key: str, value: str) -> None:
    """Give each cell of some columns a row, with the number of the row that it was in. The cell
    gets the role `value`, and what its column stands for gets the role `key`. Of the other columns,
    only those with a role or with words stay."""
    others = [name for name in table.unused() if name not in (*columns, key, value)]
    kept = [*table.given.values(), *(name for name in others if not numbers(table.frame[name]))]
    rows = np.repeat(np.arange(len(table.frame)), len(columns))
    cells = categorical(*table.distinct_cells(list(columns)))
    keys = np.tile(list(map(str, columns.values())), len(table.frame))
    table.frame = table.frame[kept].iloc[rows].copy()
    table.frame[key], table.frame[value] = keys, cells
    table.frame[f"{value} header"] = np.resize(list(columns), len(rows))  # for `Table.place`
    table.given |= {key: key, value: value}
    first, *_, last = columns
    code = "year_columns" if key == "year" else "period_columns"
    table.note(code, f'read a column for each {key}, from "{first}" to "{last}".')


def whole_names(texts: list[str]) -> list[str]:
    """pandas writes a column of whole numbers as 101.0 if any is missing."""
    if not any(text.endswith(".0") for text in texts):
        return texts
    plain = state_names(texts)
    return texts if any(re.fullmatch(r"[0-9]+[.,][0-9]+", text) for text in plain) else plain


def join_traits(table: Table, traits: Table) -> None:
    """Give each row the columns of its animal's row in another table."""
    animal, key = table.require("animal"), traits.require("animal")
    traits.set_aside(traits.frame[key] == "", f'with no value for "{key}"')
    rows, names = distinct_texts(table.frame[animal])
    keys, known = distinct_texts(traits.frame[key])
    keys, known = distinct_texts(pd.Series(categorical(keys, whole_names(known))))
    found = pd.Index(known).get_indexer(pd.Index(whole_names(names)))
    if (found < 0).all():
        text = f"{traits.source} has none of the animals of {table.source}, such as"
        text += f" {quoted(names, 2)}, but {quoted(known, 2)}. Name its column with traits ="
        raise InputError(text + ' { file = "...", columns = { animal = "..." } }.')
    if lacking := [name for name, at in zip(names, found, strict=True) if at < 0 and name]:
        text = f"{traits.source} has no row for {counted(len(lacking), 'animal')}"
        advice = "They stay in the data without traits; check for a misread mark or lost zeros."
        table.caution("animals_without_traits", f"{text}: {quoted(lacking)}. {advice}")
    unseen = len(np.setdiff1d(np.arange(len(known)), found))
    traits.tell("traits_without_sightings", unseen, "animal", "in it had no sighting.")
    added = []
    for column in traits.unused():
        if column not in traits.name_parts:
            codes, texts = _by_animal(traits, column, keys, known)
            added.append(_add_trait(table, column, np.append(codes, -1)[found][rows], texts))
    table.notes += traits.notes
    table.note("traits_joined", f"took {listed(added, 20)} from {traits.source}.")


def _by_animal(traits: Table, column: str, keys: Ints, known: list[str]) -> tuple[Ints, list[str]]:
    """Each animal's position among the texts of a column."""
    codes, texts = distinct_texts(traits.frame[column])
    known_codes = np.where(is_missing(traits.frame[column]), -1, codes)
    chosen, several = one_value_each(keys, known_codes, len(known))
    if several.any():
        animal = keys[several[keys].argmax()]
        raise InputError(
            f'{traits.source}, {traits.name_rows(keys == animal)}: "{known[animal]}" has several '
            f'values for "{column}". Give each animal one row; or if a mark was used twice, '
            'name it by several columns, as in columns = { animal = ["plot", "tag"] }.'
        )
    return chosen, texts


def _add_trait(table: Table, column: str, codes: Ints, texts: list[str]) -> str:
    """A column that both tables have is completed if they agree, and is otherwise kept apart."""
    values = pd.Series(categorical(codes, [*texts, ""]), table.frame.index)
    if (existing := table.header_like(column)) is not None:
        column = f"{column} (traits)"
    if existing and not any(existing in table.candidates(role) for role in table.roles):
        ours, theirs = table.frame[existing].astype(object), values.astype(object)
        both = ~is_missing(table.frame[existing]) & (codes >= 0)
        if (differ := both & (ours.map(folded) != theirs.map(folded)).to_numpy()).any():
            text = f'"{existing}" differs from the table of traits in {table.name_rows(differ)}.'
            name = re.sub(r"[ ()]+", "_", column).strip("_")
            table.caution("traits_differ", f"{text} In formulas, that table's column is {name}.")
        else:
            column, values = existing, theirs.where(codes >= 0, ours).astype("category")
    table.frame[column] = values
    table.joined.add(column)
    return column


def _common_headers(parts: list[Table]) -> tuple[dict[str, str], list[dict[str, str]]]:
    """Return the roles that the user named, and for each part its own header by the common one."""
    spellings: dict[str, str] = {}
    renamed: list[dict[str, str]] = [{} for _ in parts]
    given = {}
    same = len({frozenset(map(letters_of, part.frame.columns)) for part in parts}) == 1
    for role in parts[0].roles:
        is_named = any(role in part.given for part in parts)
        if same and not is_named:
            continue
        strict = [part.candidates(role) for part in parts]
        needed = (is_named and role not in ("fate", "death_date")) or role in _NEEDED_EVERYWHERE
        found = [
            one or (part.candidates(role, loosely=True) if needed or role == "year" else [])
            for part, one in zip(parts, strict, strict=True)
        ]
        named = [part.given[role] for part in parts if role in part.given]
        usual = [one[0] for one in (*strict, *found) if len(one) == 1]
        if not (common := next(iter([*named, *usual]), None)):
            continue
        common = role if role == "death_date" else common  # It may be headed as the markings are.
        for part, headers, names in zip(parts, found, renamed, strict=True):
            if len(headers) == 1 and headers[0] not in names.values():
                names[common] = headers[0]
            elif needed and not headers and (is_named or any(strict)):
                text = f'{part.source} has no column for the {role}, "{common}" in another file.'
                keys = f'{{ file = "...", columns = {{ {role} = "..." }} }}'
                raise InputError(f"{text} Add one, or name it: {keys}.")
        if is_named:
            given[role] = common
    in_order = []
    for part, names in zip(parts, renamed, strict=True):
        for header in part.frame.columns:
            if header not in names.values():
                common = spellings.setdefault(letters_of(header) or header, header)
                names[f"{header} ({part.source})" if common in names else common] = header
        common_of = {header: common for common, header in names.items()}
        in_order.append({common_of[header]: header for header in part.frame.columns})
    return given, in_order


def _share_dates(parts: list[Table], grids: list[Grid]) -> None:
    """Give a year to a file that has it only in its name, and a date to each if some lack years."""
    roles = parts[0].roles
    if "year" not in roles:
        return

    def has_date(part: Table) -> bool:
        return "date" in roles and part.has("date", loosely=not part.has("year"))

    for part, grid in zip(parts, grids, strict=True):
        numbered = sum(bool(re.search("[0-9]", name)) for name in part.frame.columns)
        has_histories = "history" in roles and (part.has("history") or numbered > 2)
        if has_histories or has_date(part) or part.has("year", True) or "death_date" in part.given:
            continue
        for name in filter(None, (grid.sheet, grid.source)):
            if len(years := re.findall(r"(?<![0-9])(?:19|20)[0-9]{2}(?![0-9])", name)) == 1:
                part.frame["year"] = categorical(np.zeros(len(part.frame), dtype=np.int64), years)
                part.note("year_from_name", f"its rows are of {years[0]}, the year in its name.")
                break
    dated = [part for part in parts if has_date(part)]
    if not 0 < len(dated) < len(parts):
        return
    has_years = all("year" in part.given or part.matching(roles["year"].usual) for part in dated)
    for part in parts:
        if part not in dated and part.has("year", loosely=True):
            date_from_parts(part, keep=has_years)
        elif not has_years:
            part.find("date", loosely=True)
            part.given.pop("year", None)


def date_from_parts(part: Table, keep: bool) -> None:
    """If the parts of the date are kept, it serves only where years will not do."""
    named = dict(part.given)
    columns = [part.require("year"), *filter(None, [part.find("month"), part.find("day")])]
    dates, *others = (by_text(part.frame[column], folded, object) for column in columns)
    for further in others:
        dates = dates + "-" + further
    dates[is_missing(part.frame[columns[0]])] = ""
    part.frame = part.frame.drop(columns=[] if keep else columns)
    part.frame["date"] = categorical(*distinct_texts(pd.Series(dates)))
    part.given = named if keep else {r: name for r, name in named.items() if name not in columns}
    part.given |= {} if keep else {"date": "date"}


def _refuse_copies(parts: list[Table]) -> None:
    seen: dict[tuple[int, int], Table] = {}
    for part in parts:
        key = len(part.frame), int(pd.util.hash_pandas_object(part.frame, index=False).sum())
        other = seen.setdefault(key, part)
        if other is not part and other.given == part.given and len(part.frame) > 5:
            fault = f"{other.source} and {part.source} hold the same rows, which would count twice."
            raise InputError(f"{fault} Name only one of them.")
