import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.keyframe_walks import mapped, office_walk

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.mapping import pruning
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.odometry.record import encode
from planeslam_ros.results.store import MapStore, load_map, load_notes
from planeslam_ros.settings import Settings

VERSION_1 = Path(__file__).with_name("map_version_1.db")

WRITER = """
import os, resource, signal, sys
from dataclasses import replace
from pathlib import Path
import numpy as np
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.results.store import MapStore, load_map

small, store = load_map(Path(sys.argv[1])), MapStore(Path(sys.argv[2]))
def grown(count, keyframes=tuple):
    return replace(small, keyframes=keyframes(small.keyframes[:1] * count), poses=small.poses[[0] * count], edges=())
store.update(grown(3))
"""


def write_in_another_process(path, script):
    return subprocess.run([sys.executable, "-c", WRITER + script, VERSION_1, path], capture_output=True, text=True)


def assert_same(a, b):
    assert list(map(encode, a.keyframes)) == list(map(encode, b.keyframes))
    assert np.array_equal(a.poses, b.poses) and np.array_equal(a.trajectory(), b.trajectory())
    edges = [sorted((e.first, e.second, e.loop, e.information.tobytes()) for e in s.edges) for s in (a, b)]
    assert edges[0] == edges[1] and (a.inherited, a.unlocated) == (b.inherited, b.unlocated)


def test_the_file_follows_the_map_through_closures_and_shed_keyframes(tmp_path):
    mapper, path = Mapper(Settings(), Notices()), tmp_path / "a map's #1?.db"
    with closing(MapStore(path)) as store:
        for keyframe in office_walk("laser", np.r_[:100, 15:60], bias=(0, 0, 0.001))[0]:
            mapper.add(keyframe)
            store.update(mapper.snapshot(), mapper.take_changed())
        store.note("x'); DROP TABLE poses; --", "text")
    stored = load_map(path)
    assert stored.loop_closures and any(not len(keyframe.points) for keyframe in stored.keyframes)
    assert_same(stored, mapper.snapshot())
    assert load_notes(path) == {"x'); DROP TABLE poses; --": "text"}


@pytest.mark.parametrize("localize", [False, True])
@pytest.mark.thorough
def test_what_the_mapper_calls_changed_is_all_that_the_file_needs(tmp_path, monkeypatch, localize):
    """Through a search, closures, pruning, and a second session somewhere else."""
    monkeypatch.setattr(pruning, "KEPT_WITHOUT_POINTS", 20)
    mapper = Mapper(Settings(), Notices(), mapped(office_walk("laser", slice(70))[0]).snapshot(), localize)
    first = office_walk("laser", np.r_[40:96, 8:60], bias=(0, 0, 0.001), start=500.0)[0]
    with closing(MapStore(tmp_path / "map.db")) as store:
        for count, keyframe in enumerate((*first, *office_walk("laser", slice(10, 40), session=1)[0])):
            mapper.add(keyframe)
            store.update(mapper.snapshot(), mapper.take_changed())
            if count % 17 == 1:
                assert_same(load_map(store.path), mapper.snapshot())
    assert mapper.snapshot().pruned


def test_a_localisation_run_is_stored_with_what_it_inherited(tmp_path):
    prior = mapped(office_walk("laser")[0]).snapshot()
    snapshot = mapped(office_walk("laser", slice(20, 40))[0], prior=prior, localize=True).snapshot()
    with closing(MapStore(tmp_path / "map.db")) as store:
        store.update(snapshot)
    assert snapshot.unlocated
    assert_same(load_map(tmp_path / "map.db"), snapshot)


def test_a_version_1_file_opens():
    """It holds three laser keyframes half a metre apart along x, and one closure."""
    stored = load_map(VERSION_1)
    assert np.allclose(stored.trajectory()[:, 1:4], [[0, 0, 0], [0.5, 0, 0], [1, 0, 0]])
    assert stored.loop_closures == 1 and len(stored.edges) == 3
    assert all(k.sensor == "laser" and len(k.points) > 20 and len(k.facets) for k in stored.keyframes)


def test_a_writer_killed_in_mid_transaction_leaves_the_keyframes_before(tmp_path):
    script = """
class Fatal(tuple):
    def __getitem__(self, k):
        return os.kill(os.getpid(), signal.SIGKILL) if k == 1999 else super().__getitem__(k)
store.update(grown(2000, Fatal))
"""
    assert write_in_another_process(tmp_path / "map.db", script).returncode == -signal.SIGKILL
    assert (tmp_path / "map.db-journal").exists()
    assert len(load_map(tmp_path / "map.db").keyframes) == 3


def test_a_full_disk_loses_nothing_stored_and_is_made_up_for(tmp_path):
    script = """
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (store.path.stat().st_size + 5000, unlimited[1]))
try:
    store.update(grown(30))
except PlaneslamError as error:
    print(error, len(load_map(store.path).keyframes), sep="\\n")
resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
store.update(grown(31))
"""
    message, count = write_in_another_process(tmp_path / "map.db", script).stdout.splitlines()
    assert "map.db" in message and "make room" in message and count == "3"
    assert len(load_map(tmp_path / "map.db").keyframes) == 31


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("PRAGMA user_version = 3", "format 3.*upgrade"),
        ("PRAGMA application_id = 0", "not a planeslam map"),
        ("DELETE FROM keyframes WHERE id = 1", "damaged"),
        ("UPDATE keyframes SET record = 'text'", "damaged"),
        ("UPDATE poses SET pose = zeroblob(128)", "damaged"),
        ("UPDATE edges SET second = 9 WHERE loop", "damaged"),
        ("UPDATE edges SET loop = 0", "damaged"),
        ("DROP TABLE edges", "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_by_name_and_left_untouched(tmp_path, statement, words):
    path = tmp_path / "office.db"
    path.write_bytes(VERSION_1.read_bytes())
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)
    before = path.read_bytes()
    with pytest.raises(PlaneslamError, match=f"office.db.*{words}"):
        load_map(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_random_damage_is_refused_or_harmless(tmp_path):
    good, rng, path, refused = VERSION_1.read_bytes(), np.random.default_rng(0), tmp_path / "map.db", 0
    for trial in range(200):
        damaged = np.frombuffer(good, np.uint8).copy()
        damaged[rng.choice(np.flatnonzero(damaged), 2)] = rng.integers(256, size=2)
        path.write_bytes(damaged[: rng.integers(len(good)) if trial % 5 == 0 else None].tobytes())
        try:
            assert np.isfinite(load_map(path).trajectory()).all()
        except PlaneslamError:
            refused += 1
    assert refused > 150


def test_a_missing_file_is_not_created_and_an_existing_one_not_overwritten(tmp_path):
    with pytest.raises(PlaneslamError, match=r"cannot read .*absent\.db"):
        load_map(tmp_path / "absent.db")
    assert not list(tmp_path.iterdir())
    (tmp_path / "map.db").write_text("mine")
    with pytest.raises(PlaneslamError, match="exists already"):
        MapStore(tmp_path / "map.db")


def test_a_version_1_file_is_continued_into_version_2_and_left_as_it_is(tmp_path):
    before, old = VERSION_1.read_bytes(), load_map(VERSION_1)
    with closing(MapStore(tmp_path / "map.db")) as store:
        store.update(mapped(office_walk("laser", slice(5))[0], prior=old).snapshot())
    new = load_map(tmp_path / "map.db")
    assert list(map(encode, new.keyframes[:3])) == list(map(encode, old.keyframes)) and len(new.keyframes) == 8
    assert (tmp_path / "map.db").read_bytes()[60:64] == b"\0\0\0\2" and VERSION_1.read_bytes() == before


def test_a_run_that_stored_version_1_is_resumed_in_its_own_file(tmp_path):
    (tmp_path / "map.db").write_bytes(VERSION_1.read_bytes())
    old = load_map(tmp_path / "map.db")
    pruned = replace(old.part([0, 2]), pruned=(old.batch_of({1: 0}),))
    with closing(MapStore(tmp_path / "map.db", old)) as store:
        store.update(pruned)
    assert load_map(tmp_path / "map.db").trajectory() == pytest.approx(old.trajectory(), abs=1e-6)
