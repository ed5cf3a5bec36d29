"""What an xlsx cell means beyond its stored value: formulas, formats and escapes."""

import io
import zipfile

import openpyxl
import pytest

from bitmeter.tables import Field, read_table

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"


def workbook(values, number_format="General", replacements=()):
    """A column x beside ids, with parts of its XML replaced as other programs would write it."""
    book = openpyxl.Workbook()
    book.active.append(["id", "x"])
    for row, value in enumerate(values, 2):
        book.active.append([f"p{row}", value])
        book.active.cell(row, 2).number_format = number_format
    book.save(saved := io.BytesIO())
    edited = io.BytesIO()
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        parts = {name: old.read(name).decode() for name in old.namelist()}
        for before, after in replacements:
            assert any(before in text for text in parts.values()), before
            parts = {name: text.replace(before, after) for name, text in parts.items()}
        for name, text in parts.items():
            new.writestr(name, text)
    return edited.getvalue()


def formulas(*results, calculation=' fullCalcOnLoad="1"'):
    """Formulas with these saved results, after one plain number."""
    marks = range(7001, 7001 + len(results))
    replacements = [
        (f"<v>{mark}</v>", f"<f>A1+1</f><v>{result}</v>")
        for mark, result in zip(marks, results, strict=True)
    ]
    return workbook([5, *marks], replacements=[*replacements, (' fullCalcOnLoad="1"', calculation)])


@pytest.mark.parametrize(
    "calculation", [' fullCalcOnLoad="1"', ' calcMode="manual" calcOnSave="0"']
)
def test_formulas_that_were_never_calculated_are_refused(read, refusal, calculation):
    book = formulas(0, 0, calculation=calculation)
    assert "row 3, column 'x': the column's formulas were never calculated" in refusal(book, "x")
    assert read(book, id="id").ids == ["p2", "p3", "p4"]


def test_a_calculated_zero_is_a_value(read):
    assert read(formulas(0, 0, calculation=""), "x").columns == [[5, 0, 0]]
    assert read(formulas(0, 8), "x").columns == [[5, 0, 8]]


@pytest.mark.parametrize("number_format", ["0%", "0.00%", "0.0 %;[Red]-0.0 %"])
def test_a_percentage_is_read_as_its_csv_is(read, number_format):
    book = workbook([0.12, 0.1 + 0.2, 1, -0.07], number_format)
    assert read(book, "x", unit="%").columns == [[12, 30, 100, -7]]
    assert float(read(book, "x").columns[0][0]) == 0.12


@pytest.mark.parametrize("number_format", ['0"%"', r"0\%"])
def test_a_sign_that_is_only_decoration_does_not_scale(read, number_format):
    assert read(workbook([12], number_format), "x", unit="%").columns == [[12]]


def test_a_label_keeps_the_zeros_that_its_format_shows(read):
    book = workbook([3.1, 3.11], "0.00")
    assert read(book, Field("x", ("3.1", "3.10", "3.11"))).columns == [["3.10", "3.11"]]


ESCAPED = {"a_x000D_": "a", "_x005F_x000D_": "_x000D_", "_xD83D__xDE00_": "😀", "x005F_": "x005F_"}


@pytest.mark.parametrize("shared", [False, True])
def test_escapes_are_decoded_once_in_every_cell(shared):
    replacements = []
    for index, text in enumerate(ESCAPED):
        inline = f't="inlineStr"><is><t>{text}</t></is>'
        replacements.append(
            (f't="n"><v>{7000 + index}</v>', f't="s"><v>{index}</v>' if shared else inline)
        )
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listing = f'<Override PartName="/xl/texts.xml" ContentType="{kind}"/></Types>'
    replacements += [("</Types>", listing), ("<t>x</t>", "<t>x_x000D_</t>")]
    file = io.BytesIO(workbook(range(7000, 7000 + len(ESCAPED)), replacements=replacements))
    with zipfile.ZipFile(file, "a") as archive:
        items = "".join(f"<si><t>{text}</t></si>" for text in ESCAPED)
        archive.writestr("xl/texts.xml", f'<sst xmlns="{MAIN}">{items}</sst>')
    file.seek(0)
    assert read_table(file, labels=["x"]).labels["x"] == list(ESCAPED.values())


def test_an_escaped_line_end_spoils_neither_an_id_nor_a_number(read):
    table = read(
        workbook(["7_x000D_"], replacements=[("<t>p2</t>", "<t>p2_x000D_</t>")]), "x", id="id"
    )
    assert (table.ids, table.columns) == (["p2"], [[7]])
