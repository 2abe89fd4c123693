"""The sheet is the user's: ordinary work in it is read as it was meant, and stays as it was."""

import datetime as dt
import shutil
import subprocess
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.comments import Comment
from openpyxl.styles import PatternFill
from test_record import AB, BOX, results
from test_sheets import FORMATS, edit, rows_of, save, started

from botorch_epal import AdaptiveEpsilonPAL, Real
from botorch_epal.cli.campaign_file import read_campaign
from botorch_epal.exceptions import EpalWarning, InputError


def with_cells(path, **cells):
    """Columns A to F are trial, x, solvent, a, b and state. Formulas are left with no value."""
    book = openpyxl.load_workbook(path)
    for name, value in cells.items():
        book.active[name] = value
    book.save(path)


def with_values(path, **values):
    """Give formulas the values that a spreadsheet would save with them."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    text = parts[sheet := "xl/worksheets/sheet1.xml"].decode()
    for name, value in values.items():
        before, cell, after = text.partition(f'<c r="{name}"')
        start, end = after.index("</f>") + 4, after.index("</c>")
        text = f"{before}{cell}{after[:start]}<v>{value}</v>{after[end:]}"
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (parts | {sheet: text}).items():
            archive.writestr(name, content)


def finished(path, count=4, **options):
    run = started(path, count, **options)
    edit(path, {i: {"a": 50 + 10 * i, "b": 9 - i} for i in range(count)})
    go_on(run, path)
    return run


def go_on(run, path, q=0, note=None):
    """A round, in which any warning must match `note`."""
    with warnings.catch_warnings(record=True, action="always", category=EpalWarning) as caught:
        run.read_sheet(path)
        if q:
            run.ask(q)
        run.write_sheet(path)
    texts = [str(x.message) for x in caught if x.category is EpalWarning]
    assert all(note and note in text for text in texts), texts
    return texts


def test_what_a_sorted_row_has_stays_with_its_trial(tmp_path):
    run = started(path := tmp_path / "sheet.xlsx")
    save(path, rows_of(path)[::-1])
    with_cells(path, G1="day", G2=dt.datetime(2026, 3, 1), H1="twice", H2="=2*B2", D2=5, E2=6)
    book = openpyxl.load_workbook(path)
    book.active["D2"].comment, book.active["B2"].number_format = Comment("cloudy", "Ann"), "0.0"
    book.active["A2"].fill = PatternFill("solid", fgColor="FFFF00")
    book.save(path)
    go_on(run, path, 1)
    sheet = openpyxl.load_workbook(path).active
    assert [cell.value for cell in sheet["A"]] == ["trial", 2, 1, 0, 3]
    assert [cell.value for cell in sheet[2][5:]] == ["done", dt.datetime(2026, 3, 1), "=2*B2"]
    assert (sheet["D2"].comment.text, sheet["B2"].number_format) == ("cloudy", "0.0")
    assert sheet["A2"].fill.fgColor.rgb.endswith("FFFF00") and run.trials().a[2] == 5


@pytest.mark.parametrize("formula", ["=G{0}/2*100", "=SUM(G{0}:H{0})*50", "=$G{0}*B{0}/B{0}*50"])
def test_a_formula_over_empty_cells_is_no_result(formula, tmp_path):
    run = started(path := tmp_path / "sheet.xlsx")
    formulas = {f"D{line}": formula.format(line) for line in range(2, 7)}
    with_cells(path, G1="mass", G2=1.5, G3=0, E2=1, E3=1, E4=1, **formulas)
    with_values(path, D2=75, D3=0, D4=0, D5=0, D6=0)
    for q in (1, 0):
        go_on(run, path, q)
        assert run.trials().state.tolist() == ["done", "done", "pending", "pending"]
    sheet = openpyxl.load_workbook(path).active
    assert run.trials().a[:2].tolist() == [75, 0] and sheet["A5"].value == 3
    assert {name: sheet[name].value for name in formulas} == formulas
    with_cells(path, G2=1.6)
    with pytest.raises(InputError, match="cell D2.*formula with no value"):
        run.read_sheet(path)


@pytest.mark.parametrize("formula", ["=VLOOKUP(A{0},lab!A:B,2,0)", '=IF(G{0}="",H{0},G{0})'])
def test_a_formulas_result_outlasts_a_save_that_drops_its_value(formula, tmp_path):
    run = started(path := tmp_path / "sheet.xlsx", 2)
    with_cells(path, D2=formula.format(2), D3=formula.format(3), E2=1, E3=1, G1="g", H1="h", H2=75)
    with_values(path, D2=75, D3=0)
    for q in (1, 0):
        go_on(run, path, q)
    assert run.trials().state.tolist() == ["done", "pending", "pending"] and run.trials().a[0] == 75
    with_cells(path, D3=formula.format(3) + "*2")
    with pytest.raises(InputError, match="cell D3.*formula with no value"):
        run.read_sheet(path)


def test_a_total_below_the_trials_is_no_trial_and_gets_none(tmp_path):
    run = finished(path := tmp_path / "sheet.xlsx", 2)
    with_cells(path, D4="=SUM(D2:D3)")
    with_values(path, D4=110)
    for q in (1, 0):
        go_on(run, path, q)
    assert run.trials().state.tolist() == ["done", "done", "pending"]
    assert [row["trial"] for row in rows_of(path)] == [0, 1, "", 2]


def test_a_percentage_is_refused_by_its_cell(tmp_path):
    run = started(path := tmp_path / "sheet.xlsx")
    with_cells(path, D2=84, D3=0.85)
    book = openpyxl.load_workbook(path)
    book.active["D2"].number_format, book.active["D3"].number_format = '0" %"', "0%"
    book.save(path)
    with pytest.raises(InputError, match="cell D3.*85%, not a number"):
        run.read_sheet(path)


def test_a_backup_is_never_overwritten(tmp_path):
    run, originals = started(path := tmp_path / "sheet.xlsx"), []
    for text in ("a text box", "another"):
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("xl/drawings/drawing9.xml", text)
        originals.append(path.read_bytes())
        assert go_on(run, path, 1, "copied to")
        go_on(run, path)
    assert [x.read_bytes() for x in sorted(tmp_path.glob("*before*"))] == originals


@FORMATS
@pytest.mark.parametrize(("old", "new"), [("x", "x (C)"), ("state", "outcome"), ("trial", "no.")])
def test_a_renamed_column_is_refused_by_name(name, old, new, tmp_path):
    run = started(path := tmp_path / name)
    save(path, [{new if key == old else key: x for key, x in row.items()} for row in rows_of(path)])
    with pytest.raises(InputError, match=f"no column '{old}', but has"):
        run.read_sheet(path)


def test_a_failure_that_only_a_note_tells_of_is_refused(tmp_path):
    run = started(path := tmp_path / "sheet.csv")
    edit(path, {0: {"a": 0, "b": 0, "status": "failed"}})
    with pytest.raises(InputError, match="cell G2.*only in the column 'state'"):
        run.read_sheet(path)


@pytest.mark.parametrize(
    ("value", "cell", "is_correction"),
    [
        (12345678, "12345687", True),
        (12345678, "12345700", True),
        (72.123456, "72.1235", True),
        (0.0000123456789, "1.23456E-05", True),
        (0.0000123456789, "1.23457E-05", False),
        (0.000123456789, "0.000123457", False),
        (2 / 3, "0.666666667", False),
        (1234.56789012345, "1234.56789", False),
        (123456789012345, "1.23457E+14", False),
    ],
)
def test_a_change_is_a_correction_unless_saving_has_made_it(value, cell, is_correction, tmp_path):
    run = started(path := tmp_path / "sheet.csv", 1)
    run.tell(run.pending.assign(a=value, b=1))
    run.write_sheet(path)
    edit(path, {0: {"a": cell}})
    if is_correction:
        with pytest.warns(EpalWarning, match="corrects"):
            run.read_sheet(path)
    go_on(run, path, 1)
    assert run.trials().a[0] == (float(cell) if is_correction else value)
    assert rows_of(path)[0]["a"] == cell


@FORMATS
@pytest.mark.parametrize("key", ["b", "x", "trial"])
def test_a_column_that_was_sorted_alone_is_refused(name, key, tmp_path):
    before = (run := finished(path := tmp_path / name)).trials()
    rows = rows_of(path)
    save(path, [row | {key: other[key]} for row, other in zip(rows, rows[::-1], strict=True)])
    with pytest.raises(InputError, match="sorted without the rest"):
        run.read_sheet(path)
    pd.testing.assert_frame_equal(run.trials(), before)
    with pytest.warns(EpalWarning, match="corrects"):
        run.read_sheet(path, accept=True)
    key = "b" if key == "trial" else key
    assert run.trials()[key].tolist() == pytest.approx(before[key].tolist()[::-1])


@FORMATS
@pytest.mark.parametrize("is_corrected", [False, True])
def test_an_old_copy_undoes_and_doubles_nothing(name, is_corrected, tmp_path):
    run = finished(path := tmp_path / name, 2)
    save(path, [*rows_of(path), {"x": 1, "solvent": "THF", "a": 3, "b": 4}])
    old = path.read_bytes()
    go_on(run, path)
    if is_corrected:
        edit(path, {0: {"a": 51}, 2: {"a": 3.5}})
        go_on(run, path, note="corrects")
    path.write_bytes(old)
    with pytest.raises(InputError, match="old copy"):
        run.read_sheet(path)
    run.read_sheet(path, accept=True)
    go_on(run, path)
    assert run.trials().a.tolist() == [50, 60, 3] and int(rows_of(path)[2]["trial"]) == 2


def test_our_worksheet_is_read_and_others_can_be_named(tmp_path):
    run = finished(path := tmp_path / "sheet.xlsx", 3)
    book = openpyxl.load_workbook(path)
    book.move_sheet(copy := book.copy_worksheet(book.active), -1)
    copy.title, copy["D2"], copy["G1"] = "March", -1, "a_sem"
    book.save(path)
    go_on(run, path, 1)
    assert run.trials().a[0] == 50 and openpyxl.load_workbook(path)["March"].max_row == 4
    with pytest.raises(InputError, match="worksheets.*sheet.xlsx#March"):
        AdaptiveEpsilonPAL(BOX, **AB, earlier=[path])
    (old,) = AdaptiveEpsilonPAL(BOX, **AB, earlier=[f"{path}#March"])._run.settings.campaigns(2)
    assert old.Y[:, 0].tolist() == [-1, 60, 70]
    (toml := tmp_path / "campaign.toml").write_text(
        'choices = "sheet.xlsx#March"\nignore = ["trial", "b", "state", "a_sem"]\n'
        '[objectives.c]\ngoal = "maximize"'
    )
    assert read_campaign(toml).question.choices.a.tolist() == [-1, 60, 70]


@FORMATS
def test_a_labs_own_sheet_is_numbered_and_goes_on(name, tmp_path):
    run = AdaptiveEpsilonPAL(BOX, **AB, num_initial=999)
    own = [{"who": "Ann", "solvent": "THF", "x": x, "a": x, "b": 1} for x in (1, 2, 2)]
    own += results(run.ask(1)).to_dict("records")
    save(path := tmp_path / name, own)
    for q in (1, 0):
        go_on(run, path, q)
    rows = rows_of(path)
    assert list(rows[0]) == [*own[0], "trial", "state"]
    assert [int(row["trial"]) for row in rows] == [1, 2, 3, 0, 4]
    assert run.trials().state.tolist() == ["done"] * 4 + ["pending"]


@FORMATS
def test_a_result_may_say_that_it_is_pending(name, tmp_path):
    run = started(path := tmp_path / name, 1)
    row = {"a": 1, "b": "PENDING"}
    save(path, [rows_of(path)[0] | row, {"x": 1, "solvent": "THF"} | row])
    go_on(run, path)
    assert run.trials().state.tolist() == ["pending"] * 2 and rows_of(path)[0]["b"] == "PENDING"
    run.tell(run.pending.assign(a=1, b=2))
    run.write_sheet(path)
    assert [(float(row["b"]), row["state"]) for row in rows_of(path)] == [(2, "done")] * 2


def test_a_note_in_another_encoding_keeps_its_bytes(tmp_path):
    run, note = AdaptiveEpsilonPAL(BOX, **AB), "Мутный осадок, №5".encode("cp1251")
    (path := tmp_path / "sheet.csv").write_bytes(b'x,solvent,a,b,note\n1,THF,2,3,"' + note + b'"\n')
    for _ in range(2):
        go_on(run, path, 1)
    assert path.read_bytes().splitlines()[1] == b'1,THF,2,3,"' + note + b'",0,done'


def test_a_correction_in_one_sheet_reaches_the_other_and_is_not_undone(tmp_path):
    run = finished(first := tmp_path / "first.csv", 2)
    run.write_sheet(second := tmp_path / "second.xlsx")
    edit(first, {0: {"a": 51}})
    with pytest.warns(EpalWarning, match="corrects"):
        run.read_sheet(first)
    go_on(run, second)
    assert run.trials().a[0] == 51 == rows_of(second)[0]["a"]


@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_a_workbook_from_libreoffice_keeps_its_formulas_chart_and_comments(tmp_path):
    def save_in_libreoffice():
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "saved"]
        subprocess.run([*command, path], cwd=tmp_path, check=True, capture_output=True)
        (tmp_path / "saved" / path.name).replace(path)

    run = started(path := tmp_path / "sheet.xlsx", 2, {"x": Real(0, 10), "solvent": ["DMF", "THF"]})
    formulas = {f"D{line}": f"=G{line}/2*100" for line in range(2, 12)}
    with_cells(path, G1="mass", **formulas)
    book, chart = openpyxl.load_workbook(path), BarChart()
    chart.add_data(Reference(book.active, 4, 1, 4, 11), titles_from_data=True)
    book.active.add_chart(chart, "J2")
    book.active["G2"].comment = Comment("still wet", "Ann")
    book.save(path)
    for line in (2, 3, 4):
        with_cells(path, **{f"G{line}": line / 4, f"E{line}": 1})
        save_in_libreoffice()
        for q in (1, 0):
            go_on(run, path, q, "copied to")
    assert run.trials().a.fillna(-1).tolist() == [25, 37.5, 50, -1, -1]
    assert run.trials().state.tolist() == ["done"] * 3 + ["pending"] * 2
    save_in_libreoffice()
    sheet = openpyxl.load_workbook(path).active
    assert {name: sheet[name].value for name in formulas} == formulas
    assert sheet["G2"].comment.text == "still wet" and sheet["A6"].value == 4
    assert "$D$2:$D$11" in sheet._charts[0].series[0].val.numRef.f
