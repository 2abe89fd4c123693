"""A sheet's rows are trials by their numbers, however the file was saved."""

import csv
import io
import math
import random
import warnings

import openpyxl
import pandas as pd
import pytest
from test_record import AB, BOX, fine_recipes

from botorch_epal import AdaptiveEpsilonPAL, Choice, Real
from botorch_epal.benchmarks.tables import read_table
from botorch_epal.exceptions import EpalWarning, InputError

FORMATS = pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])


def rows_of(path):
    """As a person's spreadsheet shows them: a dict of texts or numbers for each row."""
    if path.suffix == ".csv":
        return list(csv.DictReader(io.StringIO(path.read_text("utf-8-sig"))))
    header, *rows = openpyxl.load_workbook(path).active.iter_rows(values_only=True)
    return [dict(zip(header, ["" if x is None else x for x in row], strict=True)) for row in rows]


def save(path, rows):
    keys = list(dict.fromkeys(key for row in rows for key in row))
    table = [keys, *([row.get(key, "") for key in keys] for row in rows)]
    if path.suffix == ".csv":
        with path.open("w", newline="", encoding="utf-8") as file:
            return csv.writer(file).writerows(table)
    book = openpyxl.Workbook()
    for row in table:
        book.active.append([None if x == "" else x for x in row])
    return book.save(path)


def edit(path, changes):
    rows = rows_of(path)
    for row, cells in changes.items():
        rows[row] |= cells
    save(path, rows)


def started(path, count=3, space=BOX, **options):
    run = AdaptiveEpsilonPAL(space, **AB | options, num_initial=999)
    run.ask(count)
    run.write_sheet(path)
    return run


@FORMATS
def test_results_corrections_and_edits(name, tmp_path):
    run = started(path := tmp_path / name, 4)
    edit(path, {0: {"a": 72.0, "b": 1}, 1: {"a": 5}, 2: {"a": 0, "b": 0, "state": "Failed"}})
    run.read_sheet(path)
    assert list(run.trials().state) == ["done", "pending", "failed", "pending"]
    assert run.result().train_Y.nan_to_num(-1).tolist() == [[72, 1], [-1, -1]]
    run.write_sheet(path)
    rows = rows_of(path)
    rows[0]["a"], rows[1]["b"], rows[1]["x"] = 72.3, 6, 2.5
    save(path, [{"x": 1, "solvent": "thf", "a": 3, "b": 4, "who": "Ann"}, rows[1], rows[0]])
    with pytest.warns(EpalWarning, match="trial 0 has a 72.3, not 72.0; trial 1 has x 2.5"):
        run.read_sheet(path)
    before = run.trials()
    run = AdaptiveEpsilonPAL.load(run.state_dict())
    with warnings.catch_warnings(action="error"):
        run.read_sheet(path)
    pd.testing.assert_frame_equal(run.trials(), before)
    assert list(before.state) == ["done", "done", "failed", "pending", "done"]
    assert before.corrected[0] == "a was 72.0" and before.loc[4, ["solvent", "who"]].tolist() == [
        "THF",
        "Ann",
    ]
    assert run.result().train_Y[0, 0] == 72.3 and 2.5 in run.result().train_X[:, 0]


CLEAN = (
    "trial,x,solvent,a,b,state,note\n0,1.5,DMF,1234.5,-0.25,done,café\n1,2.25,THF,7,0.125,done,\n"
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r").encode(),
        EUROPEAN.encode(),
        ("sep=;\n" + EUROPEAN.replace("1234", "1.234")).encode(),
        ("Screen of March, week 2\n,,\n" + CLEAN.replace("\n", ",,\n\n")).encode(),
        CLEAN.upper()
        .replace("NOTE", "note")
        .replace("CAFÉ", "café")
        .replace(",", " , ")
        .replace(" café", "café")
        .encode(),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-", "\u2212").encode(),
    ],
)
def test_ordinary_files_give_the_clean_result(content, tmp_path):
    run, path = AdaptiveEpsilonPAL(BOX, **AB, num_initial=999), tmp_path / "sheet.csv"
    path.write_bytes(content)
    for _ in range(2):
        run.read_sheet(path)
        trials = run.trials()[["x", "solvent", "a", "b"]]
        assert trials.to_numpy().tolist() == [[1.5, "DMF", 1234.5, -0.25], [2.25, "THF", 7, 0.125]]
        assert run.trials().note[0] == "café"
        run.write_sheet(path)
    assert path.read_bytes() == content
    run.tell({"x": 3.5, "solvent": "THF", "a": 1.0, "b": 2.0, "note": "thé"})
    run.write_sheet(path)
    assert (b"3,5" in path.read_bytes()) == (b";" in content)
    (again := AdaptiveEpsilonPAL(BOX, **AB)).read_sheet(path)
    pd.testing.assert_frame_equal(again.trials(), run.trials())
    path.write_bytes(content)
    old = AdaptiveEpsilonPAL(BOX, **AB, earlier=path)._run.settings.campaigns(2)[0]
    assert old.Y.tolist() == [[1234.5, -0.25], [7, 0.125]]
    path.write_bytes(content)
    assert read_table(path, ["a"], ["b"], ["trial", "state", "note"]).front.tolist() == [
        [1234.5, 0.25]
    ]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1234.5", '"1,234"', "cell D2.*may be 1234 or 1.234"),
        ("1234.5", "1234,5", "no header in H1"),
        ("7,", "7%,", "cell D3.*'7%', not a number"),
        ("THF", "TFH", "cell C3.*unknown level 'TFH'"),
        ("2.25", "", "cell B3.*is empty"),
        ("\n1,", "\n0,", "cell A3.*as row 2 has"),
        ("\n1,", "\n17,", "cell A3.*has 0 trials"),
        ("0.125,done", "0.125,dunno", "cell F3.*none of"),
        (",b,", ",A,", "second header|no column 'b'"),
        ("7,0.125", ",", "cell F3.*no result"),
    ],
)
def test_a_refused_sheet_names_the_cell_and_records_nothing(old, new, cause, tmp_path):
    run, path = AdaptiveEpsilonPAL(BOX, **AB), tmp_path / "sheet.csv"
    path.write_text(CLEAN.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        run.read_sheet(path)
    assert run.trials().empty


@FORMATS
def test_text_stays_text_and_levels_stay_apart(name, tmp_path):
    levels = ["1.1", "1.10", "None", "NA", "=A1", "'=A1", "-x", None, True, 'a,"b";\n c']
    run = started(path := tmp_path / name, 30, {"x": Real(0, 1), "kind": Choice(levels)})
    run.tell(run.pending[:2].assign(a=1.0, b=2.0, note=["=SUM(A1)", "007"]))
    run.write_sheet(path)
    if name.endswith("csv"):
        assert not any(x[:1] in "=-" for row in rows_of(path) for x in row.values() if x)
    else:
        assert {c.data_type for row in openpyxl.load_workbook(path).active for c in row} == {
            "s",
            "n",
        }
    other = AdaptiveEpsilonPAL({"x": Real(0, 1), "kind": Choice(levels)}, **AB)
    other.read_sheet(path)
    pd.testing.assert_frame_equal(other.trials(), run.trials())


def test_a_number_decides_where_a_spreadsheet_has_changed_a_level(tmp_path):
    run = started(path := tmp_path / "sheet.csv", 2, {"lot": ["1.1", "1.10"]})
    before = list(run.trials().lot)
    edit(path, {i: {"lot": "1.1", "a": i, "b": 0} for i in (0, 1)})
    run.read_sheet(path)
    assert list(run.trials().lot) == before and list(run.trials().a) == [0, 1]


def test_a_rounded_column_keeps_its_choices_and_an_edited_cell_moves(tmp_path):
    run = started(path := tmp_path / "sheet.csv", 18, None, choices=fine_recipes())
    before = run.trials()
    save(path, [row | {"molar": round(float(row["molar"]), 1)} for row in rows_of(path)])
    run.read_sheet(path)
    pd.testing.assert_frame_equal(run.trials(), before)
    run.write_sheet(path := tmp_path / "exact.csv")
    edit(path, {(row := before.molar.idxmin()): {"molar": 0.1}})
    with pytest.warns(EpalWarning, match="molar 0.1, not 0.057"):
        run.read_sheet(path)
    assert run.trials().choice[row] == before.choice[row] + 1


def test_columns_sorted_without_the_numbers_are_refused(tmp_path):
    run = started(path := tmp_path / "sheet.csv", 4)
    save(path, [row | {"trial": i, "a": 1, "b": 1} for i, row in enumerate(rows_of(path)[::-1])])
    with pytest.raises(InputError, match="sorted"):
        run.read_sheet(path)


@FORMATS
def test_an_open_or_edited_file_is_never_overwritten(name, tmp_path):
    run = started(path := tmp_path / name)
    edit(path, {0: {"a": 1, "b": 2}})
    content = path.read_bytes()
    for writer in (run, AdaptiveEpsilonPAL(BOX, **AB)):
        with pytest.raises(InputError, match="not overwritten"):
            writer.write_sheet(path)
    run.read_sheet(path)
    (tmp_path / f"~${name}").touch()
    with pytest.raises(InputError, match="is open"):
        run.write_sheet(path)
    assert path.read_bytes() == content


def test_a_workbook_keeps_its_other_worksheets_and_its_title(tmp_path):
    run = started(path := tmp_path / "sheet.xlsx")
    book = openpyxl.load_workbook(path)
    book.active.insert_rows(1)
    book.active["A1"], book.create_sheet("plan", 0)["A1"] = "My screen", "=1+1"
    book.save(path)
    run.read_sheet(path)
    run.ask()
    run.write_sheet(path)
    book = openpyxl.load_workbook(path)
    assert [book["plan"]["A1"].value, *(book["trials"][x].value for x in ("A1", "A6"))] == [
        "=1+1",
        "My screen",
        3,
    ]
    book["trials"]["D3"] = "=2*3"
    book.save(path)
    with pytest.raises(InputError, match="cell D3.*formula"):
        run.read_sheet(path)


def test_with_costs_the_sheet_says_what_is_wanted(tmp_path):
    run = started(path := tmp_path / "sheet.csv", 2, costs={"a": 1, "b": 10})
    edit(path, {0: {"a": 1}, 1: {"a": 2, "b": 3}})
    run.read_sheet(path)
    run.write_sheet(path)
    assert [row["wanted"] for row in rows_of(path)] == ["b", ""] and run.result().cost == 12
    edit(path, {0: {"b": 4}})
    run.read_sheet(path)
    assert run.pending.empty and run.result().train_Y.tolist() == [[1, 4], [2, 3]]


class Oracle:
    """Trials as plain dicts, and the edits that each file holds but that are not yet read."""

    def __init__(self, rng, folder, is_pool):
        self.rng, self.folder, self.levels, self.is_pool = (
            rng,
            folder,
            ["DMF", "THF", "1.10"],
            is_pool,
        )
        self.table = pd.DataFrame(
            [(x / 7, s) for x in range(70) for s in self.levels], columns=list(BOX)
        )
        space = {"choices": self.table} if is_pool else {"bounds": BOX | {"solvent": self.levels}}
        self.run, self.trials = AdaptiveEpsilonPAL(**space, **AB, num_initial=999), []
        self.paths, self.copies = [folder / "sheet.csv", folder / "sheet.xlsx"], {}

    def pick(self, *states):
        numbers = [n for n, trial in enumerate(self.trials) if trial["state"] in states]
        return self.rng.choice(numbers) if numbers else None

    def results(self):
        return {"a": self.rng.uniform(-5, 5), "b": self.rng.uniform(1, 9000), "state": "done"}

    def ask(self):
        for design in self.run.ask(self.rng.randint(1, 3)).to_dict("records"):
            self.trials.append(design | {"a": math.nan, "b": math.nan, "state": "pending"})

    def pending_row(self, n):
        place = [i for i, trial in enumerate(self.trials) if trial["state"] == "pending"].index(n)
        return self.run.pending.iloc[[place]]

    def tell(self):
        if (n := self.pick("pending")) is not None:
            self.run.tell(self.pending_row(n).assign(**(results := self.results())))
            self.trials[n] |= results

    def withdraw(self):
        if (n := self.pick("pending")) is not None:
            self.run.withdraw(self.pending_row(n))
            self.trials[n]["state"] = "withdrawn"

    def remove(self):
        if (n := self.pick("done")) is not None:
            self.run.remove(trials=[n])
            self.trials[n]["state"] = "removed"

    def update(self):
        if self.is_pool:
            self.run.update(choices=self.table.sample(frac=1, random_state=self.rng.randrange(99)))
        else:
            self.run.update(
                bounds={"solvent": self.rng.sample(self.levels, self.rng.randint(2, 3))}
            )

    def reload(self):
        self.run.save(self.folder / "run")
        self.run = AdaptiveEpsilonPAL.load(self.folder / "run")

    def write(self):
        self.run.write_sheet(self.rng.choice(self.paths))

    def some_sheet(self):
        paths = [path for path in self.paths if path.exists() and rows_of(path)]
        return self.rng.choice(paths) if paths else None

    def annotate(self):
        """A note stays in its trial's row, and reaches the record."""
        if path := self.some_sheet():
            rows = rows_of(path)
            if (row := self.rng.choice(rows))["trial"] != "":
                row["who"] = self.trials[int(row["trial"])]["who"] = f"no. {self.rng.random()}"
            save(path, rows)
            self.run.read_sheet(path)

    def sort_a_column(self):
        """It is refused, and is then undone."""
        if path := self.some_sheet():
            content, rows = path.read_bytes(), rows_of(path)
            told = [row for row in rows if row["trial"] != "" and row["a"] != ""]
            if len(told) > 1:
                told[0]["a"], told[-1]["a"] = told[-1]["a"], told[0]["a"]
                save(path, rows)
                with pytest.raises(InputError, match="sorted"):
                    self.run.read_sheet(path)
                path.write_bytes(content)

    def copy(self):
        if path := self.some_sheet():
            self.copies[path] = path.read_bytes()

    def restore(self):
        """An old copy is refused, or else changes nothing."""
        for path, old in self.copies.items():
            content = path.read_bytes()
            path.write_bytes(old)
            try:
                self.run.read_sheet(path)
            except InputError as error:
                assert "old copy" in str(error)
                path.write_bytes(content)
        self.copies.clear()

    def save_beside_another(self):
        """A second process adds a trial and removes one, while this one tells a result."""
        self.run.save(path := self.folder / "run")
        other = AdaptiveEpsilonPAL.load(path)
        if (n := self.pick("done")) is not None:
            other.remove(trials=[n])
            self.trials[n]["state"] = "removed"
        self.tell()
        self.trials.append(self.new_design() | self.results())
        other.tell(self.trials[-1])
        for saver in self.rng.choices([other, self.run], k=2) + [other, self.run]:
            saver.save(path)
        self.run = AdaptiveEpsilonPAL.load(path)

    def new_design(self):
        """One that resembles no trial, and is not the rounded form of any."""
        free = [
            x / 7
            for x in range(70)
            if x % 7 and all(abs(x / 7 - t["x"]) > 0.01 for t in self.trials)
        ]
        return {"x": self.rng.choice(free), "solvent": "THF"}

    def read_again(self):
        if (path := self.rng.choice(self.paths)).exists():
            self.run.read_sheet(path)

    def fill_in(self):
        """In a sheet that may be out of date: a result, a correction, a new row and a
        deleted one."""
        if not (path := self.rng.choice(self.paths)).exists() or not (rows := rows_of(path)):
            return
        row = self.rng.choice(rows)
        if row["trial"] != "" and (trial := self.trials[int(row["trial"])])["state"] in (
            "pending",
            "done",
        ):
            trial |= self.results()
            row |= {key: trial[key] for key in "ab"}
        elif len(rows) > 1 and row["trial"] != "":
            rows.remove(row)
        if self.rng.random() < 0.4:
            self.trials.append(self.new_design() | self.results())
            rows.append(self.trials[-1] | {"trial": "", "state": ""})
        self.rng.shuffle(rows)
        save(path, rows)
        self.run.read_sheet(path)


@pytest.mark.filterwarnings("ignore::botorch_epal.exceptions.EpalWarning")
@pytest.mark.parametrize("seed", range(12))
def test_any_order_of_actions_agrees_with_an_oracle(seed, tmp_path):
    oracle = Oracle(rng := random.Random(seed), tmp_path, is_pool=seed % 2 == 1)
    actions = "ask ask tell withdraw remove update reload write write read_again fill_in fill_in"
    actions += " annotate sort_a_column copy restore save_beside_another"
    oracle.ask()
    for _ in range(80):
        getattr(oracle, rng.choice(actions.split()))()
        expected = pd.DataFrame(oracle.trials)
        found = oracle.run.trials()[list(expected)].rename_axis(None)
        found, expected = (x.fillna({"who": ""}) for x in (found, expected))
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-12)
    done = expected[expected.state == "done"]
    assert sorted(oracle.run.result().train_Y[:, 0].tolist()) == pytest.approx(sorted(done.a))
    assert not list(tmp_path.glob("*kept*"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("base,,a,b\nKOAc,1,1,2\nCsOAc,2,2,1\n", "no header in B1"),
        ("base,a,b\nKOAc,1,2\nKOAC,2,1\nKOAc,3,0\n", "cell A3.*slip for 'KOAc'"),
        ("base,a,b\nKOAc,1,2\nKOAc.,2,1\nKOAc,3,0\n", "cell A3.*slip for 'KOAc'"),
        ("base,a,b\nKOAc,1,2\nCsOAc,2,1\nTotal,3,3\n", "cell A4.*row of totals"),
        ("base,a,b\nKOAc,1,2\nCs\0OAc,2,1\n", "NUL character in line 3"),
        ("heat,a,b\n90,1,2\n1O5,2,1\n120,3,0\n", "cell A3.*not a number"),
    ],
)
def test_a_benchmarks_table_invents_and_drops_nothing(text, cause, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_table(path, ["a", "b"])
