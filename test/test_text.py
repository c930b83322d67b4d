import bz2
import gzip

import pytest
from support.damage import count_refusals

from planeslam_ros import limits, text
from planeslam_ros.errors import PlaneslamError

CLEAN = "1.5 -2 3e-3\n4 5.25 6\n"
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian and unmarked": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "commas": CLEAN.replace(" ", ",").encode(),
    "commas and spaces": CLEAN.replace(" ", ", ").encode(),
    "semicolons and decimal commas": CLEAN.replace(" ", ";").replace(".", ",").encode(),
    "spaces and decimal commas": CLEAN.replace(".", ",").encode(),
    "quotes": b'"1.5","-2","3e-3"\n"4","5.25","6"\n,,\n',
    "comments": b"# caf\xe9\n1.5 -2 3e-3 # first\n\n  \n// second\n4 5.25 6",
    "headings": b"Run of 3 May\nx y z\n" + CLEAN.encode(),
    "named columns": b"Z,label,tx,y\n3e-3,a,1.5,-2\n6,b,4,5.25\n",
    "a count": b"2\n" + CLEAN.encode(),
    "typeset": CLEAN.replace("-2", "\u22122").replace(" ", "\xa0").encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
}


@pytest.fixture
def table(tmp_path):
    def read(content):
        (tmp_path / "t.txt").write_bytes(content)
        return text.read_table(tmp_path / "t.txt", (3,), "x y z")

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_gives_the_same_table(table, form):
    assert table(FORMS[form]).tolist() == [[1.5, -2, 3e-3], [4, 5.25, 6]]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"1 2 3\n4 five 6\n", "line 2: 'five'"),
        (b"1 2o 3\n4 5 6\n", "line 1: '2o'"),
        (b"1 2 3\n4 nan 6\n", "line 2: 'nan'"),
        (b"1 2 3\n4 5\n", "line 2: 2 fields"),
        (b"1,2,3\n4,,6\n", "line 2: ''"),
        (b"# nothing\n", "no rows"),
        (gzip.compress(CLEAN.encode() * 99)[:-12], "cut off"),
    ],
)
def test_a_fault_is_named_with_its_line(table, content, said):
    with pytest.raises(PlaneslamError, match=said):
        table(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(PlaneslamError, match=r"cannot read .*absent: no such file"):
        text.read_text(tmp_path / "absent")


def test_an_endless_line_is_refused(table):
    with pytest.raises(PlaneslamError, match="over the limit"):
        table(gzip.compress(b"1" * (limits.LINE.most + 9)))


@pytest.mark.parametrize("form", ["headings", "UTF-16", "quotes", "gzip", "bzip2"])
def test_damage_gives_a_table_or_one_line(table, form):
    assert count_refusals(table, FORMS[form], 100) > 10
