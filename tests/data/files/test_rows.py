"""No row of data is taken for a header or a comment, or lost inside a cell."""

import pytest

import survproc as sp
from survproc.cli import main
from survproc.data.files import decoding


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        ('"","t","e"\n"p1",5.5,TRUE\n"p2",6,FALSE\n', "column_1 t e", 2),
        ('"","g"\n"a","x"\n"b","y"\n', "column_1 g", 2),
        (",hours\n0,5.5\n1,6\n", "column_1 hours", 2),
        (",g\n0,a\n1,b\n", "column_1 g", 2),
        (",,t\na,x,1\na,y,2\n", "column_1 column_2 t", 2),
        (",0,1\n0,5.5,1\n1,6.5,0\n", "column_1 0 1", 2),
        ('"t"\n"1" 5\n"2" 6\n', "column_1 t", 2),
        ("t e\n1 5 1\n2 6 0\n", "column_1 t e", 2),
        ("  t   e\n  5   1\n 16   0\n", "t e", 2),
        ("g,,h\na,b,c\nd,e,f\n", "g column_2 h", 2),
        ("g,t\nA,NA\nB,\nC,5\n", "g t", 3),
        ("dose,t\nplacebo,1\n0.1,2\n2.5,3\n", "dose t", 3),
        ("hours\nNA\n5\n6\n", "hours", 3),
        ("hours\nlost\n5\n6\n", "hours", 3),
        ("Results\nhours\n5\n6\n", "hours", 2),
        ("Bench test 4\nx\n5\n6\n", "x", 2),
        ("name\nAnn Lee\nBo Wu\n", "name", 2),
        ("group\narm 1\narm 2\n", "group", 2),
        ("entered\n13 Jan 2019\n2 Feb 2019\n", "entered", 2),
        ("site,2019,2020\na,5,6\nb,7,8\n", "site 2019 2020", 2),
        ("id,1,2\n1,5,6\n2,7,8\n", "id 1 2", 2),
        ("Study,ABC\nhours,failed\n5,1\n", "hours failed", 1),
        ("Bench test, 2020\nx,y\n5,1\n", "x y", 1),
        ("t,load\nh,kN\n5,1\n", "t load", 1),
        ("g,t,e\n,[h],-\na,5,1\n", "g t e", 1),
        ("g,t,cost\n,,$\na,5,1\n", "g t cost", 1),
        ("g,t,e\n,-,-\na,5,1\n", "g t e", 1),
        ("id,25%,5 mg,2020-01-02,inf\na,1,2,3,4\n", "id 25% 5 mg 2020-01-02 inf", 1),
        ("x y\n1 a,b\n2 c,d\n", "x y", 2),
        ("Title\ng,h\na,b\nc,d\n", "g h", 2),
        ("# of cycles,e\n1,2\n", "# of cycles e", 1),
        ("# t,e\n5,1\n6,0\n", "t e", 2),
        ("# t e\n5.0 1.0\n6.0 0.0\n", "t e", 2),
        ('# a "note\nt,e\n5,1\n# 6,0\n# the end\n', "t e", 1),
        ('u,t\n"# 1",5\n"# 2",6\nA,7\n', "u t", 3),
        ('"a\nb",t\nx,1\n', "a b t", 1),
        ('t,note\n1,"12 Main St\nLeeds, UK"\n2,b\n', "t note", 2),
        ('t,size\n1,5" pipe\n2,6" pipe\n3,"big" one\n', "t size", 3),
        ("t,e\n", "t e", 0),
        ("t,e", "t e", 0),
    ],
)
def test_header_and_rows(read, content, names, rows):
    table = read(content)
    assert " ".join(table) == names
    assert len(table) == rows


@pytest.mark.parametrize(
    "content",
    [
        "A,5,1\nB,6,0\n",
        "A,NA\nB,6\n",
        "1;2\n3;4\n",
        "1 2\n3 4\n",
        "p1,TRUE\np2,FALSE\n",
        "a,2020-01-02\nb,2020-01-03\n",
        "a,x\nb,x\na,y\n",
        "1,lost,0\n2,5,1\n3,6,1\n",
        "a,$5\nb,$6\n",
    ],
)
def test_a_file_without_a_header_asks_for_names(read, content):
    with pytest.raises(sp.DataError, match="names="):
        read(content)
    lines = content.splitlines()
    names = list("uvw")[: 1 + sum(map(lines[0].count, ",; "))]
    assert read(content, names=names).shape == (len(lines), len(names))


def test_two_possible_headers(read):
    content = "a,b\nc,d\n1,2\n3,4\n"
    with pytest.raises(sp.DataError, match="header="):
        read(content)
    assert read(content, header=2).to_dict("list") == {"c": [1, 3], "d": [2, 4]}
    assert list(read(content, header=2, names=["x", "y"])) == ["x", "y"]


@pytest.mark.parametrize(
    "body",
    [
        '1,"big,5\n2,small,6\n3,"big,7\n',
        '1,"big,5\n2,small,6\n3,big",7\n',
        '1,",5\n2,",6\n3,a,7\n',
        '1,a,5\n2,b,6\n3,"c,7\n',
    ],
)
def test_stray_quotes_swallow_nothing(read, body):
    with pytest.raises(sp.DataError, match="quotes=False"):
        read("id,size,t\n" + body)
    assert read("id,size,t\n" + body, quotes=False)["t"].tolist() == [5, 6, 7]


def test_a_cell_that_only_looks_like_rows(read):
    assert read('id,s,t\n1,"a,5\n2,b",6\n', quotes=True)["s"].tolist() == ["a,5\n2,b"]


def test_a_hash_among_labels(read):
    content = "unit,t\nA,4\n# 1,5\n"
    with pytest.raises(sp.DataError, match=r"Line 3 .*comments="):
        read(content)
    assert read(content, comments=False)["unit"].tolist() == ["A", "# 1"]
    assert read(content, comments=True)["unit"].tolist() == ["A"]


@pytest.mark.parametrize("size", [7, 64, 2**19])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"1,a", "Line 1002 has 2 cells"),
        (b"1,a,2,3\r\n1,a", "Line 1002 has 4 cells"),
        (b'1,"a,2', "line 1002 and never closes"),
        (b'1,"a,2\r\n2,b",3', "lines 1002 to 1003"),
        (b"1,\xe9,2", "line 1002 reads"),
    ],
)
def test_faults_far_below_the_head_wherever_blocks_end(read, monkeypatch, size, row, cause):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", size)
    start = b"id,g,t\r\n" + b'1,"a\r\nb",2\r\n' * 10 + b"1,a,2\r\n" * 980
    assert len(read(start)) == 990
    with pytest.raises(sp.DataError, match=cause):
        read(start + row + b"\r\n1,a,2\r\n")


def test_the_command_takes_the_options(tmp_path, capsys):
    (tmp_path / "a").write_text('5,1,"a\n6,0,b\n7,1,b\n')
    command = ["km", "Surv(t, e)", str(tmp_path / "a"), "--names", "t,e,g", "--text", "g"]
    assert main(command) == 1
    assert "--no-quotes" in capsys.readouterr().err
    assert main([*command, "--no-quotes"]) == 0
