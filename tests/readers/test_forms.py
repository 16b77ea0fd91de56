"""A sample of each kind of file, saved again in each form that people save it in."""

import zipfile
from xml.sax.saxutils import escape

import pandas as pd
import pytest

import estim
from estim.readers.tables import grid
from tests.support import refused, said

SAMPLES = {
    "histories": [
        ["animal", "date", "stage", "mass"],
        *(["Zoé", "1994-03-25", "jeune", 2.5], ["Zoé", "1995-01-02", "adult", 2.5]),
        *(["007", "1994-07-04", "adult", 3.25], ["007", "1996-12-13", "adult", 3.25]),
        ["NA", "1995-05-06", "jeune", 1.75],
    ],
    "rainfall": [
        ["year", "month", "rain"],
        *([y, m, m * 10.25] for y in (1990, 1991) for m in range(1, 13)),
    ],
    "troops": [["site", "size"], ["forêt", 3], ["forêt", 5], ["mare", 3]],
    "life_table": [["age", "survival", "births"], [0, 0.5, 0], [1, 0.75, 1.25], [2, 0, 2.5]],
    "matrix": [["stage", "é", "b"], ["é", 0, 1.5], ["b", 0.25, 0.75]],
}
WORDS = {
    "french": "Individu Date Stade Année Mois Pluie_(mm) Taille_du_groupe Âge Survie Fécondité",
    "spanish": "Individuo Fecha Estado Año Mes Lluvia Tamaño Edad Supervivencia Fecundidad",
    "portuguese": (
        "Indivíduo Data Estágio Ano Mês Precipitação Tamanho Idade Sobrevivência Fecundidade"
    ),
}
ENGLISH = ["animal", "date", "stage", "year", "month", "rain", "size", "age", "survival", "births"]


def text_form(delimiter=",", encoding="utf-8", end="\n", cell=str, top="", name="t.csv"):
    def save(rows, folder):
        text = top + end.join(delimiter.join(map(cell, row)) for row in rows) + end
        (folder / name).write_bytes(text.encode(encoding))
        return folder / name

    return save


def xlsx(rows, folder):
    pd.DataFrame(rows).to_excel(folder / "t.xlsx", header=False, index=False, startrow=2)
    return folder / "t.xlsx"


def xls(rows, folder):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for r, row in enumerate(rows):
        for c, value in enumerate(row):
            sheet.write(r, c, value)
    book.save(folder / "t.xls")
    return folder / "t.xls"


def ods(rows, folder, repeats=1):
    def cell(value):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return (
            "<table:table-cell "
            f"office:value-type={kind}><text:p>{escape(str(value))}</text:p></table:table-cell>"
        )

    row = f'<table:table-row table:number-rows-repeated="{repeats}">{{}}</table:table-row>'
    body = "".join(row.format("".join(map(cell, cells))) for cells in rows)
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"'
        for n in ("office", "table", "text")
    )
    with zipfile.ZipFile(folder / "t.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="a">{body}</table:table>'
        book.writestr(
            "content.xml", f"<office:document-content {spaces}>{table}</office:document-content>"
        )
    return folder / "t.ods"


def translated(language):
    words = dict(zip(ENGLISH, WORDS[language].split(), strict=True))
    return lambda rows, folder: text_form(";", "cp1252")(
        [[words.get(c, c) for c in rows[0]], *rows[1:]], folder
    )


def dated(form):
    def cell(value):
        return pd.Timestamp(value).strftime(form) if str(value).count("-") == 2 else str(value)

    return text_form(";", cell=cell)


FORMS = {
    "bom": text_form(encoding="utf-8-sig"),
    "utf-16 tabs": text_form("\t", "utf-16", "\r\n", name="t.txt"),
    "old mac": text_form(end="\r"),
    "decimal commas": text_form(";", "cp1252", cell=lambda value: str(value).replace(".", ",")),
    "spaces": text_form("   ", name="t.txt"),
    "padded": text_form(" , "),
    "quoted": text_form(cell='"{}"'.format),
    "title and empty rows": text_form(end="\n\n", top="Our data, as of May\n\n"),
    "text named xls": text_form("\t", name="t.xls"),
    "upper case": lambda rows, folder: text_form()(
        [[c.upper() for c in rows[0]], *rows[1:]], folder
    ),
    "frame": lambda rows, _: pd.DataFrame(rows[1:], columns=rows[0]),
    **{"xlsx": xlsx, "xls": xls, "ods": ods},
    **{language: translated(language) for language in WORDS},
    **{
        form: dated(form)
        for form in ("%d/%m/%Y", "%m/%d/%Y 08:15", "%d-%b-%y", "%B %d, %Y", "%Y%m%d")
    },
}


def understood(kind, source):
    data = getattr(estim, f"read_{kind}")(source)
    if kind == "histories":
        mass = next(trait.values.tolist() for trait in data.traits)
        return data.codes.tolist(), data.states, data.labels, data.times.tolist(), mass
    return data.summary().to_dict("list")


@pytest.mark.parametrize("kind", SAMPLES)
def test_every_form_gives_the_same_data(kind, tmp_path, monkeypatch):
    expected = understood(kind, text_form()(SAMPLES[kind], tmp_path))
    if kind == "histories":
        assert expected[0] == [[1, 0, 1], [0, 2, 0], [2, 1, 0]] and expected[4] == [3.25, 1.75, 2.5]
    for large in (10**6, 0):  # by the csv module, and by pandas
        monkeypatch.setattr(grid, "_LONG_TEXT", large)
        for name, form in FORMS.items():
            assert understood(kind, form(SAMPLES[kind], tmp_path)) == expected, name


def test_rows_keep_their_numbers_in_a_large_file(write):
    rows = [f"a{n % 900},{1990 + n % 7}," for n in range(20_000)]
    for note in ("", '"two\nlines"'):
        text = "\n".join(["animal,year,note", "", f"b,1990,{note}", *rows, "c,199x,"])
        with refused(f"row {20_004 + bool(note)},", "199x"):
            estim.read_histories(write("big.csv", text))


def test_sheets_are_chosen_by_name(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        for name, sizes in (("a", [1, 2]), ("b", [7, 9])):
            pd.DataFrame({"size": sizes}).to_excel(book, sheet_name=name, index=False)
    assert said(estim.read_troops(path), 'only the sheet "a"')
    assert estim.read_troops(path, sheet="b").mean_size == 8


def test_what_would_not_fit_in_memory_is_refused(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "size", 1
    book.save(tmp_path / "far.xlsx")
    for path in (tmp_path / "far.xlsx", ods([list(range(90))], tmp_path, 10**6)):
        with refused(path.name, "limit"):
            estim.read_troops(path)
    frame = pd.DataFrame({"ch": "1" + "01" * 30, "name": [f"n{n}" for n in range(900)]})
    frame = frame.rename(columns={"name": "nest"})
    with refused("too large", "interaction"):
        estim.fit_models(frame, survival="~ nest * time", goodness_of_fit=False)
