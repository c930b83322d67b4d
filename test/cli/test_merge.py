"""`planeslam merge` and `planeslam closures`, on maps of a simulated office."""

import json
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.map_parts import office_part

from planeslam_ros.cli.main import main
from planeslam_ros.cli.stored import all_or_nothing
from planeslam_ros.results.store import MapStore, load_map

VERSION_1 = Path(__file__).parents[1] / "results/map_version_1.db"

KILLED = """
import os, signal, sys
from pathlib import Path
from planeslam_ros.cli.stored import all_or_nothing

def replace(path, target, move=Path.replace):
    if target.name == "map.db":
        os.kill(os.getpid(), signal.SIGKILL)
    return move(path, target)

Path.replace = replace
with all_or_nothing(Path(sys.argv[1])) as folder:
    for name in ("map.db", "trajectory.tum", "storey_3.pgm"):
        (folder / name).write_text("half")
"""


def planeslam(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    """Two robots that drove at one time: a folder of results, and a file of format 1."""
    folder = tmp_path_factory.mktemp("maps")
    (folder / "a é").mkdir()
    paths = folder / "a é/map.db", folder / "b.db"
    for path, walk in zip(paths, (office_part(0, 30), office_part(8, 34)), strict=True):
        with closing(MapStore(path)) as store:
            store.update(walk.snapshot)
            store.note("config.yaml", "map: {resolution: 0.1}")
            store.note("report.json", '{"warnings": []}')
    with closing(sqlite3.connect(paths[1])) as database:
        database.executescript("DROP TABLE pruned; PRAGMA user_version = 1")
    return paths[0].parent, paths[1]


@pytest.fixture(scope="module")
def both(maps):
    """It is written where a try was killed just before its end."""
    out, inputs = maps[1].with_name("both"), (maps[0] / "map.db", maps[1])
    out.mkdir()
    (out / "notes.txt").write_text("the user's")
    assert subprocess.run([sys.executable, "-c", KILLED, out]).returncode == -signal.SIGKILL
    assert (out / "trajectory.tum").exists() and not (out / "map.db").exists()
    before = [path.read_bytes() for path in inputs]
    assert planeslam("merge", *maps, "--out", out) == 0
    assert [path.read_bytes() for path in inputs] == before
    return out


def test_a_merge_writes_every_result_with_the_first_maps_settings(both):
    report, track = json.loads((both / "report.json").read_text()), np.loadtxt(both / "trajectory.tum")
    assert {path.name for path in both.iterdir()} == {*report["outputs"], "notes.txt"}
    assert (
        len(track) == 56 and (np.diff(track[:, 0]) >= 0).all() and "resolution: 0.1" in (both / "map.yaml").read_text()
    )
    assert report["loop_closures"] > 3 and report["warnings"] == []
    assert report["path_length_m"] == pytest.approx(54 * 0.7, abs=2)


def test_the_merged_map_exports_the_same_and_is_not_written_over(both, maps, tmp_path, capsys):
    assert planeslam("export", both, "--no-mesh", "--out", tmp_path) == 0
    assert all((both / name).read_bytes() == (tmp_path / name).read_bytes() for name in ("trajectory.tum", "map.pgm"))
    assert planeslam("merge", *maps, "--out", both) == 1
    assert "already holds results" in capsys.readouterr().err and len(load_map(both / "map.db").keyframes) == 56


def test_a_refusal_leaves_no_folder_and_the_pose_that_it_asks_for_is_taken(maps, tmp_path, capsys):
    out = tmp_path / "out"
    assert planeslam("merge", maps[0], VERSION_1, "--out", out) == 1
    assert "--pose 2=" in capsys.readouterr().err and not out.exists()
    assert planeslam("merge", maps[0], VERSION_1, "--pose", "2=-20,3,0", "--out", out) == 0
    assert "no closure verifies" in capsys.readouterr().err
    assert load_map(out / "map.db").poses[-1, :3, 3] == pytest.approx([-19, 3, 0], abs=0.01)


def test_two_commands_do_not_write_into_one_folder(maps, tmp_path, capsys):
    with all_or_nothing(tmp_path):
        assert planeslam("merge", *maps, "--out", tmp_path) == 1
    assert "another planeslam is writing" in capsys.readouterr().err


def test_a_listed_closure_is_dropped_and_another_added(both, tmp_path, capsys):
    def listed(*arguments):
        capsys.readouterr()
        assert planeslam("closures", *arguments) == 0
        return [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]]

    before, content = listed(both), (both / "map.db").read_bytes()
    assert listed(both, "--keyframes") == [str(number) for number in range(56)]
    assert planeslam("closures", both, "--drop", before[0], "--add", "11:33=0.3,0,0", "--out", tmp_path) == 0
    assert set(listed(tmp_path)) == {*before[1:], "11:33"} and (both / "map.db").read_bytes() == content


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("merge a b --out o --pose 2=1,2", "not X,Y,YAW"),
        ("merge a b --out o --pose 2=1,2,90", "radians"),
        ("merge a b --out o --pose 2=nan,2,0", "not finite"),
        ("merge a b --out o --pose 1=0,0,0", "names no map to place"),
        ("merge a b --out o --pose 2=0,0,0 --pose 2=1,0,0", "twice"),
        ("merge a b --out o", "cannot read a"),
        ("closures a --drop 1", "not A:B"),
        ("closures a --drop 1:2", "give --out"),
        ("closures a --out o", "nothing is to change"),
    ],
)
def test_wrong_flags_are_named(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    try:
        code = main(arguments.split())
    except SystemExit as stop:
        code = stop.code
    assert code in (1, 2) and words in capsys.readouterr().err and not list(tmp_path.iterdir())
