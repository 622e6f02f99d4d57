"""Tables as people save them give the numbers that were meant, or an error that says where and what to do."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rareflow as rf
from rareflow.data import ReadingOptions, limits, read_table

NAN = np.nan
CORES = [39.4, 30.4, 33.8]


@pytest.fixture
def read(tmp_path):
    def column(content, key, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = read_table(path, ReadingOptions.checked(**options))
        return table.numbers(table.column(key))

    return column


@pytest.mark.parametrize(
    "text",
    [
        "no,fc\n1,39.4\n2,30.4\n3,33.8",
        '"no","fc"\r\n1,39.4\r\n2,30.4\r\n3,33.8\r\n',
        "no,fc\r1,39.4\r2,30.4\r3,33.8\r",
        'no,fc\n1,"39,4"\n2,"30,4"\n3,"33,8"\n',
        "no; fc\n1; 39.4\n2; 30.4\n3; 33.8\n",
        "Kerne, Halle 2\n\nno;fc\n;MPa\n1;39,4\n2;30,4\n3;33,8\n;\n",
        "Kerne;;\n;;\nno;fc;\n-;N/mm²;\n1;39,4;\n;;\n2;30,4;\n3;33,8;\n",
        "sep=;\nno;fc\n1;39,4\n2;30,4\n3;33,8\n",
        "# cores\n# taken in 2024\nno\tfc\n5s\t8n\nA\t39.4\nB\t30.4\n# lost\nC\t33.8\n",
        "Cores\n12 May 2024\n  no    fc\n  --------\n   1  39.4\n   2  30.4  # cracked\n   3  33.8\n",
        "core no  fc\n1  39,4\n2  30,4\n3  33,8\n",
        "# no fc\n1.000e+00 3.940e+01\n2.000e+00 3.040e+01\n3.000e+00 3.380D+01\n",
        "| no | fc |\n|---|---|\n| 1 | 39.4 |\n| 2 | 30.4 |\n| 3 | 33.8 |\n",
        "fc\n39,4\n30,4\n33,8\n",
        "Hall 2\nfc\nMPa\n39.4\n\n30.4\n33.8\n\nSource: the lab\n",
        "Report of 3 cores\nSKIP 4\n\n fc\n------\n39.400\n30.400\n33.800\n",
        'no,fc (MPa),note\n1,39.4,"dry, and\nsound"\n2,30.4\n3,33.8,12" long\n',
        'no,"fc\n[MPa]"\n1,39.4\n2,30.4\n3,33.8\nSource: the lab\n',
        "#;fc\n#1;39,4\n#2;30,4\n#3;33,8\n",
        "site;7;;\nlab;12;;\ndate;fc;d;h\n1.5.2024;39,4;1;2\n2.5.2024;30,4;1;2\n3.5.2024;33,8;1;2\n",
        "no;fc\n1;39,4\n2;30,4\n3;33,8\nMean;34,5\nStd;4,5\n",
        "no;fc\nA;39,4\nB;30,4\nC;33,8\n;\nMittelwert;34,5\nStandardabw.;4,5\n",
        "no,fc\nA,39.4\nB,30.4\nC,33.8\nMean value,34.5\nCharacteristic,27.7\nSource: the lab\n",
        "no;fc\nK1;39,4\nK2;30,4\nK3;33,8\nGemiddelde;34,53\nSpreiding;4,5\n",
        "no,fc\nA,39.4\nB,30.4\nC,33.8\n,\n,103.6\n",
        "fc\n39.4\n30.4\n33.8\n\n34.53\n",
        '"TOA5","site"\n"no","fc"\n"RN","m/s"\n"","Max"\n1,39.4\n2,30.4\n3,33.8\n',
        "\ufefffc,no\n39.4,1\n30.4,2\n33.8,3\n\x1a",
        "\n\n,,\n,no,fc\n,1,39.4\n,2,30.4\n,3,33.8\n",
    ],
)
def test_each_habit_gives_the_same_numbers(read, text):
    assert read(text, "fc").tolist() == CORES


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings(read, encoding):
    assert read("Größe;Höhe\n1;39,4\n2;30,4\n3;33,8\n".encode(encoding), "Höhe").tolist() == CORES


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("a;b\nx;1.234,5\ny;2.000\n", {}, [1234.5, 2000]),
        ('a,b\nx,"1,234,567"\ny,"2,000"\nz,3.5\n', {}, [1234567, 2000, 3.5]),
        ("a;b\nx;1 234,5\ny;1'000\nz;−2\n", {}, [1234.5, 1000, -2]),
        ("a;b\n0,5;1,234\n1,5;2,345\n", {}, [1.234, 2.345]),
        ("a,b\n1,1.234\n2,2.345\n", {}, [1.234, 2.345]),
        ("a;b\nx;1,234\ny;2,345\n", {"decimal": ","}, [1.234, 2.345]),
        ("a;b\nx;1,234\ny;2,345\n", {"decimal": "."}, [1234, 2345]),
        ("a,b\n1,\n2,NA\n3,4\n4,-\n5,#N/A\n6,7\n7\n", {}, [NAN, NAN, 4, NAN, NAN, 7, NAN]),
        ("a,b\n1,lost\n2,-999\n3,4\n4,5\n", {"missing": ["lost", -999]}, [NAN, NAN, 4, 5]),
        ("a,b\n1,3\n2,9999\n3,4\n", {"missing": ""}, [3, 9999, 4]),
        ("a,b\n1,9800\n2,9999\n3,9400\n", {}, [9800, 9999, 9400]),
        ("1,2\n3,4\n\na,b\n5,6.5\n", {"skip": 3}, [6.5]),
        ("a:b\n1:2\n3:4\n", {"separator": ":"}, [2, 4]),
        ("a\tb\n1\t\t2\n3\t4\n", {"separator": " "}, [2, 4]),
    ],
)
def test_numbers_and_gaps(read, text, options, values):
    np.testing.assert_array_equal(read(text, "b", **options), values)


def test_columns_by_number_and_by_year(read):
    assert read("1 2.5\n3 4.5\n", 1).tolist() == [2.5, 4.5]
    assert read("39,4\n30,4\n", 0, decimal=",").tolist() == [39.4, 30.4]
    assert read("39,4\n30,4\n", 0, separator=",").tolist() == [39, 30]
    assert read("site;2020;2021\nA;3,5;4,5\nB;1,5;2,5\n", "2021").tolist() == [4.5, 2.5]
    assert read("no,1,2\n1,3.5,4.5\n2,1.5,2.5\n", "2").tolist() == [4.5, 2.5]


@pytest.mark.parametrize(
    ("text", "key", "mentions"),
    [
        ("a;b\n1;1,234\n2;2,345\n", "b", ["row 2", "'1,234'", 'decimal=","']),
        ('a,b\n1,2.5\n2,"1,234"\n', "b", ["row 3", "'1,234'", "1234"]),
        ("a;b\n1;12.500\n2;13.200\n", "b", ["row 2", "12500"]),
        ("b\n950\n1.234\n", "b", ["row 3", "'1.234'"]),
        ("a;b\n1;2,5\n2;3.5\n", "b", ["row 3", "'3.5'", "alike"]),
        ("a,b\n1,2\n2,broken\n3,4\n", "b", ["row 3", "'broken'", 'missing="broken"']),
        ("a,b\n1,broken\n2,3\n3,4\n", "b", ["row 2", "'broken'"]),
        ("a,b\nA,broken\nB,3\nC,4\n", "b", ["row 2", "'broken'"]),
        ("a,b\nA,3\nB,4\nC,broken\n", "b", ["row 4", "'broken'"]),
        ("b\nbroken\n3\n4\n", "b", ["row 2", "'broken'"]),
        ("b\n3\n4\nbroken\n", "b", ["row 4", "'broken'"]),
        ("<5\n3\n4\n6\n", 0, ["row 1", "'<5'"]),
        ("a b\nA 3\nB 4\nC broken\n", "b", ["row 4", "'broken'"]),
        ("a,b\n1,35 MPa\n2,3\n3,4\n", "b", ["row 2", "'35 MPa'"]),
        ("a,b\n1,2\n2,inf\n3,4\n", "b", ["row 3", "'inf'"]),
        ("a,b\n1,2\n2,1e999\n3,4\n", "b", ["row 3", "finite"]),
        ("a,b\n1,2\n2,1_000\n3,4\n", "b", ["row 3", "'1_000'"]),
        ("b\n2\n#DIV/0!\n4\n", "b", ["row 3", "#DIV/0!"]),
        ("a,b\n1,2.5\n2,-999\n3,4.5\n", "b", ["row 3", "missing=-999"]),
        ("a,b\n1,39,4\n2,30,4\n", "b", ["row 2", "3 cells", "quotes"]),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "b", ["row 3", "NA"]),
        ("39,4\n30,4\n", 0, ["row 1", "one number or two", "separator="]),
        ("fc, MPa\n39,4\n30,4\n", 0, ["row 2", "one number or two"]),
        ('a,b,c\n1,2,"\n3,4,x\n5,6,"\n7,8,y\n', "b", ["row 2", "quote"]),
        ('a,b\n1,2\n"x,4\n5,6\n7,8\n', "b", ["row 3", "quote"]),
        ("a,b\n1,2\n3,4\n\na,b\n5,6\n", "b", ["row 5", "skip=4"]),
        ("a,b,b\n1,2,3\n", "b", ["2 columns", "[1] or [2]"]),
        ("a,level\n1,2\n", "levl", ["did you mean 'level'"]),
        ("1 2\n3 4\n", "b", ["no header"]),
        ("1 2\n3 4\n", 2, ["from 0 to 1"]),
        ("a,b\nx,1\ny,2\n", "a", ["holds words"]),
        ("", 0, ["no row"]),
        ("a,b\n", 0, ["no row"]),
        (b"\xd0\xcf\x11\xe0 old workbook", 0, ["save it as CSV or xlsx"]),
        (b"a,b\n1,\x002\n", 0, ["neither text"]),
        (b"PK\x03\x04 cut short", 0, ["not an xlsx workbook"]),
    ],
)
def test_what_is_ambiguous_or_faulty_is_refused(read, text, key, mentions):
    with pytest.raises(rf.ModelError) as caught:
        read(text, key)
    assert [word for word in mentions if word not in str(caught.value)] == [], caught.value


@pytest.mark.parametrize(
    "options", [{"skip": -1}, {"separator": ";;"}, {"decimal": ";"}, {"missing": True}, {"sheet": "a"}]
)
def test_bad_options(read, options):
    with pytest.raises(rf.ModelError, match=f"{next(iter(options))}="):
        read("a\n1\n", 0, **options)


@pytest.mark.parametrize("limit", ["FILE_BYTES", "ROWS", "COLUMNS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(rf.ModelError, match="limit of 2"):
        read("a,b,c\n1,2,3\n4,5,6\n7,8,9\n", "a")


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def test_workbooks(read, monkeypatch):
    rows = [
        ["Cores"],
        [],
        ["no", "fc", "note"],
        [None, "MPa"],
        [1, 1.234],
        [2, 950, "a;b"],
        [3, None],
        [4, "2.5"],
    ]
    np.testing.assert_array_equal(read(workbook(cores=rows), "fc"), [1.234, 950, NAN, 2.5])
    both = workbook(**{"2023": [["fc"], [1]], "2024": [["fc"], [2], ["broken"], [3]]})
    assert read(both, "fc", sheet="2023").tolist() == read(both, "fc", sheet=2023).tolist() == [1]
    for options, mention in (
        ({}, "sheet="),
        ({"sheet": "2025"}, "no sheet"),
        ({"sheet": 2}, "'broken' in row 3"),
    ):
        with pytest.raises(rf.ModelError, match=mention):
            read(both, "fc", **options)
    monkeypatch.setattr(limits, "FILE_BYTES", 50_000)
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 100_000)
    with pytest.raises(rf.ModelError, match="limit"):
        read(content.getvalue(), 0)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.integers(-2000, 2000), st.none() | st.integers(-(10**6), 10**6)), min_size=3, max_size=8
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", "."), ("  ", ",")]),
    st.sampled_from(["", "Hall 2\n\n", "# 3 cores, 2024\n"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_what_is_written_is_read_or_refused_and_never_misread(tmp_path_factory, rows, marks, title, end):
    separator, decimal = marks
    values = [NAN if value is None else value / 100 for _, value in rows]
    cells = ["NA" if np.isnan(value) else f"{value:.2f}".replace(".", decimal) for value in values]
    lines = [f"no{separator}fc", *(f"{number}{separator}{cell}" for (number, _), cell in zip(rows, cells))]
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes((title + "\n".join(lines)).replace("\n", end).encode())
    try:
        table = read_table(path, ReadingOptions(missing=()))
        np.testing.assert_array_equal(table.numbers(table.column("fc")), values)
    except rf.ModelError:
        assert np.isnan(values).mean() >= 0.5


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.text('ab12 ,;.\t\n"#-', max_size=40))
def test_no_text_gives_a_traceback(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text)
    try:
        table = read_table(path, ReadingOptions())
        assert all(len(table.numbers(k)) == table.rows for k in range(table.width))
    except rf.ModelError as error:
        assert error.code.startswith("data-")


def test_a_fault_in_the_first_row_is_named_whichever_column_is_read(read):
    with pytest.raises(rf.ModelError, match=r"'#DIV/0!' in row 2 of .*, column 'a'"):
        read("a,b\n#DIV/0!,2\n3,4\n5,6\n", "b")
