import functools
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.keyframe_walks import INFORMATION, mapped, office_walk, position_errors

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.mapping import pruning
from planeslam_ros.mapping.coverage import without_points
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.mapping.pruned import Pruned
from planeslam_ros.mapping.snapshot import Edge
from planeslam_ros.results.store import MapStore, load_map
from planeslam_ros.settings import Settings

LAP = np.r_[8:96]


@pytest.fixture(autouse=True)
def short_memory(monkeypatch):
    monkeypatch.setattr(pruning, "KEPT_WITHOUT_POINTS", 30)


def laps(count, **options):
    return office_walk("laser", np.r_[:8, np.tile(LAP, count)], bias=(0.002, 0, 0.0005), **options)


@functools.cache
def five_laps():
    """The snapshot after each keyframe, and the true poses."""
    (keyframes, truth), mapper, snapshots = laps(5), Mapper(Settings(), Notices()), []
    for keyframe in keyframes:
        mapper.add(keyframe)
        snapshots.append(mapper.snapshot())
    return snapshots, truth


def errors_of(trajectory, truth):
    return np.linalg.norm(trajectory[:, 1:4] - truth[-len(trajectory) :, :3, 3], axis=1)


@pytest.mark.thorough
def test_the_graph_stops_growing_and_every_frame_keeps_its_pose():
    snapshots, truth = five_laps()
    for sizes in np.transpose([(len(each.keyframes), len(each.edges)) for each in snapshots]):
        assert sizes[-len(LAP) :].max() < 1.2 * sizes[: 2 * len(LAP)].max()
    last = snapshots[-1]
    assert len(last.keyframes) < len(truth) / 2
    for stamps in (last.trajectory()[:, 0], last.odometry()[:, 0], last.frames()["stamp"]):
        assert stamps == pytest.approx(0.7 * np.arange(len(truth)))
    assert errors_of(last.trajectory(), truth).max() < 0.15


def test_the_loop_stays_closed_when_the_pruned_graph_is_optimised_again():
    snapshots, truth = five_laps()
    graph = PoseGraph(snapshots[-1])
    graph.optimise()
    assert set(graph.islands) == {0}
    assert position_errors(graph.poses, truth[graph.ids]).max() < 0.15


def test_pruned_frames_follow_the_keyframes_that_they_hang_on():
    last, shift = five_laps()[0][-1], pose.planar(3.0, -2.0, 1.0)
    moved = replace(last, poses=shift @ last.poses)
    assert moved.trajectory()[:, 1:4] == pytest.approx(pose.apply(shift, last.trajectory()[:, 1:4]), abs=1e-5)


def test_a_batch_holds_each_frame_where_the_graph_had_it():
    whole = five_laps()[0][120]
    kept = [k for k in range(len(whole.keyframes)) if k % 3 == 0]
    batch = whole.batch_of({k: (k - 1, None)[k % 3 - 1] for k in range(len(whole.keyframes)) if k % 3})
    assert replace(whole.part(kept), pruned=(batch,)).trajectory() == pytest.approx(whole.trajectory(), abs=1e-5)


def test_the_file_follows_the_pruning_and_is_continued_with_all_its_frames(tmp_path):
    snapshots, _ = five_laps()
    with closing(MapStore(tmp_path / "map.db")) as store:
        for snapshot in (*snapshots[::7], snapshots[-1]):
            store.update(snapshot)
    stored = load_map(tmp_path / "map.db")
    assert np.array_equal(stored.trajectory(), snapshots[-1].trajectory())
    assert np.array_equal(stored.ids, snapshots[-1].ids)
    assert {(e.first, e.second, e.loop) for e in stored.edges} == {
        (e.first, e.second, e.loop) for e in snapshots[-1].edges
    }

    (tmp_path / "map.db").unlink()
    keyframes, truth = laps(1, start=1000.0)
    with closing(MapStore(tmp_path / "map.db")) as store:
        store.update(mapped(keyframes, prior=stored).snapshot())
    continued = load_map(tmp_path / "map.db")
    assert continued.inherited < len(stored.keyframes)
    assert len(continued.trajectory()) == len(truth) and errors_of(continued.trajectory(), truth).max() < 0.15
    assert len(replace(continued, inherited=0).trajectory()) == len(truth) + len(stored.trajectory())


def test_localising_prunes_only_the_runs_own_keyframes():
    prior, (keyframes, truth) = five_laps()[0][150], laps(2)
    snapshot = mapped(keyframes, prior=prior, localize=True).snapshot()
    assert snapshot.keyframes[: snapshot.inherited] == prior.keyframes
    assert len(snapshot.keyframes) - snapshot.inherited < 60
    assert len(truth) - 25 < len(snapshot.trajectory()) < len(snapshot.odometry()) == len(truth)
    assert errors_of(snapshot.trajectory(), truth).max() < 0.15


@pytest.mark.parametrize("seed", range(10))
def test_what_stays_of_any_graph_is_as_connected_as_it_was(seed):
    rng, graph, view = np.random.default_rng(seed), PoseGraph(), laps(1)[0][0]
    for k in range(300):
        link = Edge(k - 1, k, np.eye(4), INFORMATION, False) if k and rng.random() < 0.98 else None
        graph.append(view if rng.random() < 0.1 else without_points(view), np.eye(4), link)
        if k > 5 and rng.random() < 0.3:
            graph.join(Edge(int(rng.integers(k - 2)), k, np.eye(4), INFORMATION * rng.choice([0, 1]), True))
    anchors, islands = pruning.choose(graph, {77}, True), np.array(graph.islands)
    kept = [k for k in range(300) if k not in anchors]
    assert len(anchors) > 30 and {0, 77} < set(kept) and not any(len(graph.keyframes[k].points) for k in anchors)
    assert all(anchor is None or (anchor in kept and islands[anchor] == islands[k]) for k, anchor in anchors.items())
    graph.keep(kept)
    assert np.array_equal(np.equal.outer(graph.islands, graph.islands), np.equal.outer(islands[kept], islands[kept]))


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM pruned WHERE batch = 1",
        "UPDATE pruned SET record = substr(record, 2) WHERE batch = 0",
        "UPDATE pruned SET record = 7",
        "INSERT INTO pruned SELECT 99, record FROM pruned WHERE batch = 0",
        "DROP TABLE pruned",
    ],
)
def test_damage_to_the_pruned_keyframes_is_refused_on_opening(tmp_path, statement):
    with closing(MapStore(tmp_path / "map.db")) as store:
        store.update(five_laps()[0][-1])
    with closing(sqlite3.connect(tmp_path / "map.db")) as database, database:
        database.execute(statement)
    with pytest.raises(PlaneslamError, match=r"map\.db is damaged"):
        load_map(tmp_path / "map.db")


def test_a_record_whose_counts_or_poses_are_wrong_is_refused_despite_its_checksum():
    good = five_laps()[0][-1].pruned[0].read()
    stretched = good.keyframes.copy()
    stretched["anchor_from_base"] *= 2
    for bad in (Pruned(good.keyframes, good.frames[1:]), Pruned(stretched, good.frames)):
        with pytest.raises(PlaneslamError, match="damaged"):
            Pruned.decode(bad.encode())
