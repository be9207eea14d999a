import gzip
import io
import sys
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsdn.readers.states import read_agents, read_states

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "name,opinión,net income\nann,0.25,1234.5\nbob,-0.5,25000\ncy,1,-1200300.25\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
STATES = [[0.25, 1234.5], [-0.5, 25000], [1, -1200300.25]]


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


FRAME = pd.read_csv(io.StringIO(CLEAN))
ROWS = [list(FRAME), *FRAME.values.tolist()]
SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
    "no last line end": CLEAN.strip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "aligned": CLEAN.replace("net income", '"net income"').replace(",", "   "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("25000", '"25,000"'),
    "thousands points": GERMAN.replace("25000", "25.000").replace("1200300", "1.200.300"),
    "thousands spaces": GERMAN.replace("25000", "25\xa0000").replace("1200300", "1\u202f200\u202f300"),
    "thousands apostrophes": CLEAN.replace("25000", "25’000"),
    "typographic minus": CLEAN.replace("-0", "−0").replace("-1", "–1"),
    "title": "Survey of 2020, first wave\n\n" + CLEAN,
    "padded title": "Survey;;\n;;\n" + GERMAN,
    "empty rows": CLEAN.replace("\nbob", "\n\n,,\n  \nbob") + ",,\n",
    "comments": "# made by hand\n" + CLEAN.replace("\nbob", "\n# checked\nbob"),
    "pandas index": FRAME.to_csv(),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "R": '"name" "opinión" "net income"\n"1" "ann" 0.25 1234.5\n"2" "bob" -0.5 25000\n"3" "cy" 1 -1200300.25\n',
    "other spelling": CLEAN.replace("opinión,net income", " OPINIÓN ,Net_Income"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "line break in a cell": FRAME.assign(note=["a\n# b", "c,d", '5" e']).to_csv(index=False),
    "xlsx": workbook(data=ROWS),
    "xlsx with notes": workbook(notes=[["Read me"]], data=[[None, "Survey"], [], *([None, *row] for row in ROWS)]),
    "npy records": npy(np.rec.fromrecords(ROWS[1:], names=ROWS[0])),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_an_ordinary_file_reads_like_a_clean_one(save, form):
    agents = read_agents(save(SAVED_AS[form]), ["opinión", "net income"], id="name")
    assert agents.states.dtype == torch.float64
    assert (agents.states.tolist(), agents.ids, agents.dropped) == (STATES, ["ann", "bob", "cy"], 0)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("896\n906\n", [896, 906]),
        ("0.5", [0.5]),
        ("Survey\n0.5 1\n2 3\n", [[0.5, 1], [2, 3]]),
        ('"x"\n"1" 0.5\n"2" 3\n', [0.5, 3]),
        ("#,x\n1,0.5\n2,3\n", [0.5, 3]),
        ("896,\n906,\n", [896, 906]),
        ("my opinion\n0,5\n0,25\n", [0.5, 0.25]),
        ("0,5\n1\n0,25\n", [0.5, 1, 0.25]),
        ("Opinions of the class\nx\n0.5\n1.5\n", [0.5, 1.5]),
        ("Survey 2020\nx y\n0.5 1\n2 3\n", [[0.5, 1], [2, 3]]),
        ("Survey\n\n0.5,1\n3,4\n", [[0.5, 1], [3, 4]]),
        ("x,y\n1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,5 1,5\n2,5 3\n", [[0.5, 1.5], [2.5, 3]]),
        ("1.125\t2.250\n3.500\t4.750\n", [[1.125, 2.25], [3.5, 4.75]]),
        ("0.5 1 # first\n2 3\n", [[0.5, 1], [2, 3]]),
        (pd.DataFrame([[0.5, 1], [2, 3]]).to_csv(), [[0.5, 1], [2, 3]]),
        (pd.Series([0.5, 2]).to_csv(), [0.5, 2]),
        (pd.Series([0.5, 2], index=["a", "b"], name="x").to_csv(), [0.5, 2]),
        (npy(np.arange(3)), [0, 1, 2]),
        (npy(np.eye(2, dtype=">f4")), [[1, 0], [0, 1]]),
        (workbook(a=[[1.125], [896]]), [1.125, 896]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_without_naming_columns(save, content, expected):
    assert read_states(save(content)).tolist() == expected


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(*[st.floats(-1e300, 1e300)] * 2), min_size=1, max_size=5),
    st.sampled_from(" ,;\t"),
    st.sampled_from(["", "x y"]),
)
def test_savetxt_comes_back_bit_for_bit(tmp_path_factory, rows, delimiter, header):
    path = tmp_path_factory.getbasetemp() / "saved.txt"
    np.savetxt(path, rows, delimiter=delimiter, header=header.replace(" ", delimiter))
    assert read_states(path).tolist() == [list(row) for row in rows]
    assert read_states(path, "y" if header else 1).tolist() == [y for _, y in rows]


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("1,5\n2,25\n", "line 1: '1,5' may be one number or several.*decimal", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", "delimiter='comma'", {"delimiter": "comma"}, [[1, 5], [2, 25]]),
        ("x;y\n896;7\n1.234;8\n", "line 3: in '1.234'.*decimal", {"decimal": "comma"}, [[896, 7], [1234, 8]]),
        ("896\n1,234\n", "line 2: in '1,234'.*decimal", {"decimal": "."}, [896, 1234]),
        ("0,1\n0.5,0.25\n1.5,2.5\n", "line 1.*header=True", {"header": True}, [[0.5, 0.25], [1.5, 2.5]]),
        ("0.5x\n1.5\n", "line 1.*header=True", {"header": True}, [1.5]),
        ("abc,0.5\n1.5,2\n", "line 1.*header=False", {"header": False, "columns": 1}, [0.5, 2]),
        ("Survey\nx\n1.5\n", "line 2.*header=2", {"header": 2}, [1.5]),
        ("0,0.5\n1,0.5\n2,1\n", "may hold ids.*columns", {"columns": 1}, [0.5, 0.5, 1]),
        (CLEAN, "'name' holds text.*'opinión', 'net income'", {"columns": [1]}, [0.25, -0.5, 1]),
        (workbook(a=[[1]], b=[[2]]), "'a', 'b' with sheet=", {"sheet": "B"}, [2]),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_an_ambiguity_names_the_option_that_settles_it(save, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read_states(save(content))
    assert read_states(save(content), **options).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ('id,x\na,"1,234"\n', "read as 1234.*decimal", {"decimal": "."}),
        ("id;x\na;1,234\n", "read as 1.234.*decimal", {"decimal": ","}),
        ("id\tx\na\t1.234\nb\t896\n", "read as 1.234.*decimal", {"decimal": "."}),
        ("id,x\nŁukasz,1\n".encode("cp1250"), "line 2.*cp1252.*encoding", {"encoding": "cp1250"}),
        ("id,x\na,1\n#b,2\n", "line 3: skipped 1 comment", {"comment": ""}),
    ],
)
def test_a_custom_is_not_followed_in_silence(save, content, message, options):
    with pytest.warns(UserWarning, match=message):
        read_agents(save(content), "x", id="id")
    read_agents(save(content), "x", id="id", **options)


@pytest.mark.parametrize("cell", ['""', "NA", "nan", "-inf", "1e999", "#N/A", "high", "1_0", "45%", "1.2.3", '"0,5"'])
@pytest.mark.parametrize(("before", "gap"), [(1, ""), (300, ""), (2, "\n")])
def test_a_bad_cell_is_an_error_with_its_line(save, cell, before, gap):
    path = save("x,id\n" + "0.5,a\n" * before + f"{gap}{cell},b\n1.5,c\n")
    with pytest.raises(ValueError, match=f"table.csv, line {before + 2 + len(gap)}: column 'x'.*drop_missing=True"):
        read_states(path, "x")
    with pytest.warns(UserWarning, match="dropped 1 row "):
        assert read_states(path, "x", drop_missing=True).tolist() == [0.5] * before + [1.5]


def test_ids_and_extra_columns_stay_in_step_when_rows_are_dropped(save):
    path = save("id,x,eps\n007,1,0.1\nb,2,\n,3,0.3\n=d,4,0.4\n")
    with pytest.raises(ValueError, match=r"line 3: column 'eps' is empty.*init\.drop_missing=true"):
        read_agents(path, id="id", extra=["eps"], option_prefix="init.")
    with pytest.warns(UserWarning, match="dropped 2 rows"):
        agents = read_agents(path, id="id", extra=["eps"], drop_missing=True)
    assert (agents.states.tolist(), agents.extra["eps"].tolist()) == ([1, 4], [0.1, 0.4])
    assert (agents.ids, agents.names, agents.dropped) == (["007", "=d"], ["x"], 2)


def test_numbers_as_column_names(save):
    agents = read_agents(save("name,2019,2020\na,5,6\nb,1,2\n"), 2020, id=0)
    assert (agents.states.tolist(), agents.ids) == ([6, 2], ["a", "b"])


def test_a_row_of_totals_is_not_an_agent(save):
    with pytest.raises(ValueError, match="line 4: the row 'Total'"):
        read_states(save("id,x\na,1\nb,2\nTotal,3\n"), "x")
    with pytest.warns(UserWarning, match="dropped 1 row"):
        assert read_states(save("id,x\na,1\nb,2\nTotal,3\n"), "x", drop_missing=True).tolist() == [1, 2]
    assert read_states(save("id,x\nShell,1\nBP,2\nTotal,7\n"), "x").tolist() == [1, 2, 7]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"columns": "opinion"}, "Did you mean 'opinión'. The columns are 'name', 'opinión', 'net income'"),
        (CLEAN, {"columns": 3}, "no column 3"),
        (CLEAN, {"columns": [1.5]}, "columns must be"),
        (CLEAN, {"columns": []}, "at least one"),
        (CLEAN, {"encoding": "klingon"}, "encoding must be"),
        (CLEAN, {"encoding": "ascii"}, "line 1.*not ascii"),
        (CLEAN, {"delimiter": ";;"}, "delimiter must be"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"header": 0}, "header must be"),
        (CLEAN, {"sheet": 1}, "for xlsx"),
        ("0.5 1\n2 3\n", {"columns": "x"}, "no header, and columns 0 to 1"),
        ("x,x\n1,2\n", {"columns": "x"}, "names the columns 0, 1"),
        ("id,x\na,1\nb,2\na,5\n", {"id": "id"}, "line 4: the id 'a' is also at line 2"),
        ("id,x\na,0,5\nb,0,25\n", {"columns": "x"}, "line 2.*has 3 cells"),
        ('id,x\na,1\n"b,2\nc,3\n', {"columns": "x"}, "line 3: a quoted cell"),
        ('x\n1\n""\n2\n', {}, "line 3: column 'x' is empty"),
        ("x\nabc\n2\n", {}, "line 2.*'abc'"),
        ("NA\n1\n2\n", {}, "line 1.*'NA'"),
        ("", {}, "no rows"),
        ("x,y\n", {"columns": "x"}, "no rows below the header"),
        (b"some stream \0\1\2", {}, "no place in text"),
        (gzip.compress(b"1\n2\n", mtime=0)[:-5], {}, "damaged"),
        (npy(np.array([1.0, np.nan])), {}, "row 1"),
        (npy(np.array([{}])), {}, "pickle"),
        (npy(np.ones(9))[:-3], {}, "damaged"),
        (npy(np.ones((2, 2, 2))), {}, r"\(2, 2, 2\)"),
        (npy(np.array([1j])), {}, "complex"),
        (workbook(a=[["x"], [1], ["=A2+1"]]), {}, r"line 3.*'=A2\+1'"),
        (workbook(a=[[1]]), {"sheet": "b"}, "no sheet 'b'.*'a'"),
        (workbook(a=[[1]])[:99], {}, "xlsx workbook .* is damaged"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_mistakes(save, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_agents(save(content), **options)


def test_a_path_that_is_not_a_file(save):
    path = save(CLEAN)
    with pytest.raises(ValueError, match=r"no such file. Did you mean .*table\.csv"):
        read_states(path.with_name("tabel.csv"))
    with pytest.raises(ValueError, match="cannot be read"):
        read_states(path.parent)


def test_only_xlsx_needs_the_extra(save, monkeypatch):
    for module in ("openpyxl", "pandas", "scipy", "networkx"):
        monkeypatch.setitem(sys.modules, module, None)
    assert read_states(save(GERMAN), [1, 2]).tolist() == STATES
    with pytest.raises(ValueError, match=r"\[files\]"):
        read_states(save(SAVED_AS["xlsx"]))
