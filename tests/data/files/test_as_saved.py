"""Reading tables from files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import survproc as sp

CLEAN = "hours,failed,site\n1200.5,1,Plzeň\n30.25,0,Brno\n,1,Brno\n4000,1,\n"
EXPECTED = pd.DataFrame(
    {
        "hours": [1200.5, 30.25, np.nan, 4000],
        "failed": [1, 0, 1, 1],
        "site": ["Plzeň", "Brno", "Brno", None],
    }
)
CZECH = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("1200", '"1,200').replace(".5", '.5"').replace("4000", '"4,000"'),
        CLEAN.replace("\n,1", "\n\n,,\n#N/A,1"),
        CLEAN.replace("\n,1", "\n-,1").replace("1,\n", "1,NA\n"),
        CLEAN.replace("ň", "n\u030c"),
        "Bench test, 2020\nOperator:,\n\n"
        + CLEAN.replace("hours", "hours,note").replace(",1,", ",a,1,").replace(",0,", ",a,0,"),
        CZECH,
        "sep=;\n" + CZECH,
        "Zkouška;;\n" + CZECH.replace("1200", "1\u00a0200").replace("4000", "4 000"),
        CZECH.replace("1200", "1.200").replace("4000", "4.000"),
    ],
    ids=range(21),
)
def test_files_as_people_save_them(read, content):
    pd.testing.assert_frame_equal(read(content).drop(columns="note", errors="ignore"), EXPECTED)


def test_legacy_code_pages_are_never_guessed(read):
    for text, page in (CLEAN, "cp1250"), (CLEAN.replace("Plzeň", "Омск"), "cp1251"):
        with pytest.raises(sp.DataError, match=f"line 2 .*(Plzeň|Омск).* in {page}.*--encoding"):
            read(text.encode(page))
        assert read(text.encode(page), encoding=page)["site"][0] in ("Plzeň", "Омск")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t;d\n1,234;1\n2,500;0\n", "'1,234' could have a decimal mark"),
        ("t;d\n1.234;1\n2.500;0\n", "'1.234' could have a decimal mark"),
        ("t,d\n1,1\n2,5,0\n3,1\n", "Line 3 has 3 cells"),
        ("t,d\n1,1\n2,1\n3", "Line 4 has 1 cells"),
        ("u,t,d\na,1,1\nb,2,1\nTotal,3,2\n", "Line 4 looks like a total"),
        ("1,1\n2,0\n", "header"),
        ("t,t\n1,1\n", "more than once"),
        ('t,u\n1,"a\n2,b\n', "never closes"),
        ("\n\n", "empty"),
        (b"PK\x03\x04junk", "xlsx"),
    ],
)
def test_what_is_ambiguous_or_broken_names_its_cause(read, content, cause):
    with pytest.raises(sp.DataError, match=cause):
        read(content)


def test_options_and_other_columns_settle_an_ambiguous_number(read):
    assert read("t;d\n1,234;1\n", decimal=".")["t"].item() == 1234
    assert read("t;x\n1,234;0,5\n")["t"].item() == read("t,x\n1.234,5\n")["t"].item() == 1.234
    assert read("hours\n1,5\n2,25\n")["hours"].tolist() == [1.5, 2.25]


def test_flags_dates_and_labels(read):
    table = read(
        "a,b,c,d,e\nTRUE,2020-03-04,13.02.2020,01/02/2020,None\nfalse,2020-03-05,1.3.2020,03/04/2020,drug\n"
    )
    assert table["a"].tolist() == [True, False]
    assert (table["b"] - table["c"]).dt.days.tolist() == [20, 4]
    assert table["e"].tolist() == ["None", "drug"]
    with pytest.raises(sp.DataError, match="day and month"):
        sp.kaplan_meier("Surv(b - d, a)", table)


def test_workbooks_and_parquet(tmp_path):
    EXPECTED.to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(sp.read_table(tmp_path / "a.parquet"), EXPECTED)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        EXPECTED.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
        book.sheets["data"]["A1"] = "Bench test"
        pd.DataFrame({"t": [1.234]}).to_excel(book, sheet_name="more", index=False)
    pd.testing.assert_frame_equal(sp.read_table(tmp_path / "a.xlsx", sheet="data"), EXPECTED)
    assert sp.read_table(tmp_path / "a.xlsx", sheet="more")["t"].item() == 1.234
    with pytest.raises(sp.DataError, match="'data', 'more'"):
        sp.read_table(tmp_path / "a.xlsx")
