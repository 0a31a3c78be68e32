"""Each test provokes a message of the readers, does what it says, and checks the table."""

import codecs
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from support import close

import survproc as sp
from survproc.cli import main

TABLE = {"t": [5, 6], "e": [1, 0]}
NAMES = list(TABLE)
SITES = ["Brno", "Plzeň"]


@pytest.fixture
def refusal(read):
    def refusal(pattern, content, **options):
        """The part of the error that the pattern's group matches, or else the whole match."""
        with pytest.raises(sp.DataError, match=pattern) as caught:
            read(content, **options)
        found = re.search(pattern, str(caught.value))
        return found[found.lastindex or 0]

    return refusal


# Options


@pytest.mark.parametrize(
    ("content", "advice", "options"),
    [
        ("5,1\n6,0\n", "name the columns with names=", {"names": NAMES}),
        ("5;1\n6;0\n", "name the columns with names=", {"names": NAMES}),
        ("sep=;\n5;1\n6;0\n", "name the columns with names=", {"names": NAMES}),
        ("# A note\n5;1\n6;0\n", "name the columns with names=", {"names": NAMES}),
        ("Trial;\n\n5;1\n6;0\n", "add header=2 to names=", {"names": NAMES, "header": 2}),
        ("t,t\n5,1\n6,0\n", "with header= and names=", {"names": NAMES, "header": 1}),
        ("t,t\nh,kN\n5,1\n6,0\n", "with header= and names=", {"names": NAMES, "header": 1}),
        ("time,event\nt,e\n5,1\n6,0\n", "Give its line with header=", {"header": 2}),
        ("t;e\n5,000;1\n6,000;0\n", 'decimal="." or ","', {"decimal": ","}),
    ],
)
def test_the_option_that_is_asked_for(read, refusal, content, advice, options):
    refusal(advice, content)
    assert read(content, **options).to_dict("list") == TABLE


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ({"header": 1}, "The first line is number 1", {"header": 2}),
        ({"header": 9}, "empty from line 9 on. Check header=", {"header": 2}),
        ({"separator": ";;"}, "one character, such as ';'", {"separator": ";"}),
        ({"encoding": "ansii"}, "Try cp1252", {"encoding": "cp1252"}),
        ({"quotes": "no"}, "True or False", {"quotes": False}),
    ],
)
def test_an_option_that_is_corrected(read, refusal, wrong, advice, right):
    content = "\nt;e\n5;1\n6;0\n"
    refusal(advice, content, **wrong)
    assert read(content, **right).to_dict("list") == TABLE


@pytest.mark.parametrize("content", ["1;2\n5;1\n6;0\n", "a,x\nb,x\na,y\n"])
def test_a_header_that_looks_like_data(read, refusal, content):
    refusal("Give the line of the header with header=", content)
    table = read(content, header=1)
    assert list(table) == [content[0], content[2]]
    assert len(table) == 2


def test_the_name_to_keep_as_text_may_be_one_that_was_made_up(read, refusal):
    content = ",t\n5 kg,1\n6 lb,2\n"
    name = refusal(r"text=\['(\w+)'\]", content)
    assert read(content, text=[name])[name].tolist() == ["5 kg", "6 lb"]


@pytest.mark.parametrize(
    ("content", "flag", "values"),
    [
        ("t;e\n5,000;1\n6,000;0\n", "--decimal", [","]),
        ("5,1\n6,0\n", "--names", ["t,e"]),
        ("time,event\nt,e\n5,1\n6,0\n", "--header", ["2"]),
        ("t,e,g\n5,1,ň\n6,0,b\n", "--encoding", ["cp1250"]),
        ("t,e,g\n5,1,2 kg\n6,0,3 lb\n", "--text", ["g"]),
        ("g,t,e\na,5,1\n# b,6,0\n", "--no-comments", []),
        ("g,t,e\na,5,1\na,6,0\n# b,2,1\n", "--comments", []),
        ('t,g,e\n5,a,1\n6,"b,1\n7,c",0\n', "--quotes", []),
    ],
)
def test_the_flag_that_the_command_asks_for(tmp_path, capsys, content, flag, values):
    path = tmp_path / "data"
    path.write_text("t,e\n5,1\n6,0\n")
    main(["km", "Surv(t, e)", str(path), "--json"])
    right = capsys.readouterr().out
    path.write_text(content, encoding="cp1250")
    assert main(["km", "Surv(t, e)", str(path)]) == 1
    assert f"({flag})" in capsys.readouterr().err
    main(["km", "Surv(t, e)", str(path), "--json", flag, *values])
    assert capsys.readouterr().out == right


# Changes to the file


@pytest.mark.parametrize("row", ["7\n", "7,1,a,b\n", "11,1,Total\n", '7,1,"c\n'])
def test_the_line_that_is_named_is_the_one_to_remove(read, refusal, row):
    lines = ["Trial,,\n", "t,e,g\n", "5,1,a\n", "6,0,b\n", row]
    del lines[int(refusal(r"ine (\d+) .*[Rr]emove it", "".join(lines))) - 1]
    assert read("".join(lines))[NAMES].to_dict("list") == TABLE


def test_amounts_are_written_in_one_unit(read, refusal):
    refusal("Write them in one", "t\n5 kg\n6000 g\n")
    assert read("t\n5 kg\n6 kg\n")["t"].tolist() == [5, 6]


def test_none_is_written_as_zero(read):
    content = "t,dose\n5,none\n6,10\n"
    with pytest.warns(sp.ConvergenceWarning, match="write 0"):
        read(content)
    assert read(content.replace("none", "0"))["dose"].tolist() == [0, 10]


def test_a_zip_of_several_files_is_unpacked(read, refusal):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", "t,e\n5,1\n6,0\n")
        archive.writestr("notes.txt", "A trial")
    refusal("Unpack it", content.getvalue())
    assert read(zipfile.ZipFile(content).read("data.csv")).to_dict("list") == TABLE


def test_a_merged_heading_is_removed_from_the_sheet_that_is_chosen(read, refusal):
    book = openpyxl.Workbook()
    for sheet in book.active, book.create_sheet("trial"):
        for row in NAMES, [5, 1], [6, 0], ["Controls"]:
            sheet.append(row)
    sheet.merge_cells("A4:B4")
    book.save(content := io.BytesIO())
    name = refusal(r"'(\w+)' with sheet=", content.getvalue())
    cells = refusal(r"cells (\S+) are merged.*Remove that row", content.getvalue(), sheet=name)
    sheet.unmerge_cells(cells)
    sheet.delete_rows(4)
    book.save(content := io.BytesIO())
    assert read(content.getvalue(), sheet=name).to_dict("list") == TABLE


def test_a_frame_is_saved_without_its_workspace(tmp_path, read, refusal):
    rdata.write_rda(tmp_path / "all", {"trial": pd.DataFrame(TABLE)})
    refusal("Save its data frame alone, with saveRDS", (tmp_path / "all").read_bytes())
    rdata.write_rds(tmp_path / "one", pd.DataFrame(TABLE))
    assert sp.read_table(tmp_path / "one").to_dict("list") == TABLE


# Encodings


def test_a_code_page_behind_the_mark_of_utf8(read, refusal):
    text = "t,site\n5,Brno\n6,Plzeň\n"
    content = codecs.BOM_UTF8 + text.encode("cp1250")
    page = refusal(r"Plzeň\S* in (\w+).*encoding=", content)
    for each in content, text.encode("utf-8-sig"):
        assert read(each, encoding=page).to_dict("list") == {"t": [5, 6], "site": SITES}


def test_damaged_utf16_does_not_ask_for_an_encoding(read, refusal):
    content = "t,e\n5,1\n6,0\n".encode("utf-16")
    refusal("on line 3. Copy or export it again", content[:-3])
    assert read(content).to_dict("list") == TABLE


@pytest.mark.parametrize("kind", ["Stata", "SPSS", "RDS"])
def test_a_code_page_in_another_programs_file(tmp_path, read, refusal, kind):
    frame = pd.DataFrame({"site": ["Brno", "PlzeX."]}, dtype=object)
    path = tmp_path / "written"
    if kind == "Stata":
        frame.to_stata(path, write_index=False, version=118)
    elif kind == "SPSS":
        pyreadstat.write_sav(frame, path)
    else:
        rdata.write_rds(path, frame, compression=None)
        # R marks text as ASCII only if it is.
        path.write_bytes(
            path.read_bytes().replace(b"\4\0\x09\0\0\0\6Plze", b"\0\0\x09\0\0\0\6Plze")
        )
    content = path.read_bytes().replace(b"PlzeX", "Plzeň".encode("cp1250"))
    refusal(r"with encoding= \(--encoding\)", content)
    assert read(content, encoding="cp1250")["site"].tolist() == ["Brno", "Plzeň."]


# Labelled events


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize(("alive", "dead"), [(0, 1), (1, 2), (1, 0)])
def test_a_labelled_event_leads_to_the_right_fit(tmp_path, write, alive, dead):
    lung = sp.datasets.load("lung")[["time", "status", "age"]]
    coded = lung.assign(status=lung["status"].map({0: alive, 1: dead}))
    write(coded, tmp_path / "a", variable_value_labels={"status": {alive: "Alive", dead: "Dead"}})
    data = sp.read_table(tmp_path / "a")
    with pytest.raises(sp.DataError, match="Here, write") as caught:
        sp.cox("Surv(time, status) ~ age", data)
    outcome = re.search(r"Here, write (.*)\.$", str(caught.value))[1]
    close(sp.cox(outcome + " ~ age", data).params, sp.cox("Surv(time, status) ~ age", lung).params)
