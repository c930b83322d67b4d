from dataclasses import replace

import numpy as np
import pytest
from support import surveys
from support.changing_hall import LAP, PALLET, POST, count_at, laps, shown
from support.keyframe_walks import as_odometry, mapped, position_errors

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.coverage import Coverage
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.mapper import RECENT_KEYFRAMES
from planeslam_ros.results.store import MapStore, load_map


def run(history, kind="laser", session=0, **options):
    """The map of these laps, in the hall's frame. The stamps of each session start at zero."""
    truth = laps(kind, history)
    return mapped(as_odometry(truth.keyframes, truth.poses, session), **options).snapshot()


def in_hall(snapshot):
    return surveys.moved(snapshot, LAP[0])


def with_points(snapshot):
    return np.array([len(keyframe.points) > 0 for keyframe in snapshot.keyframes])


def without_recent(snapshot):
    """So that only what shedding has kept is drawn."""
    return in_hall(surveys.first(snapshot, len(snapshot.keyframes) - RECENT_KEYFRAMES))


@pytest.mark.parametrize(
    ("kind", "letter", "box"), [("laser", "F", PALLET), ("laser", "T", POST), ("lidar", "T", POST)]
)
def test_shedding_keeps_what_has_come(kind, letter, box):
    assert (
        shown(box, without_recent(run("E" + 2 * letter, kind)))[:2] >= 0.7 * shown(box, laps(kind, letter))[:2]
    ).all()


@pytest.mark.parametrize("history", ["FEE", "LEE"])
def test_what_has_gone_leaves_the_layers_and_the_keyframes_that_loops_are_closed_with(history):
    snapshot = without_recent(run(history))
    assert not shown(PALLET, snapshot).any()
    seeing = [
        count_at(PALLET, pose.apply(at, k.points)) > 0 for k, at in zip(snapshot.keyframes, snapshot.poses, strict=True)
    ]
    assert sum(seeing) < 0.2 * len(LAP)


def test_passers_by_keep_few_keyframes():
    kept = with_points(run("WVWV"))
    assert kept[len(LAP) : -RECENT_KEYFRAMES].mean() < 0.12


def test_endless_change_keeps_no_more_keyframes_than_a_few_laps_and_the_poses_stay_true():
    snapshot = run("FETLFE")
    assert with_points(snapshot).sum() < 1.5 * len(LAP) + RECENT_KEYFRAMES
    assert position_errors(in_hall(snapshot).poses, np.tile(LAP, (6, 1, 1))).max() < 0.03


def test_a_continued_map_gives_up_its_outdated_keyframes_and_is_stored_as_it_is(tmp_path):
    prior = run("F")
    assert (
        with_points(run("EE", session=1, prior=prior, localize=True))[: len(LAP)].tolist()
        == with_points(prior).tolist()
    )
    snapshot = run("EE", session=1, prior=prior)
    assert with_points(snapshot)[: len(LAP)].mean() < 0.5
    assert not shown(PALLET, in_hall(snapshot)).any()

    store = MapStore(tmp_path / "map.db")
    store.update(snapshot)
    store.close()
    stored, live = surveys.layers_of(load_map(tmp_path / "map.db")), surveys.layers_of(snapshot)
    assert np.array_equal(stored.grid().cells, live.grid().cells)
    assert np.array_equal(stored.cloud().points, live.cloud().points)
    assert np.array_equal(stored.planes().centres, live.planes().centres)


@pytest.mark.parametrize(("rise", "sheds"), [(0.0, True), (3.0, False)])
@pytest.mark.parametrize("history", ["FF", "FE"])
def test_keyframes_on_another_storey_take_no_points(history, rise, sheds):
    stored = laps("laser", history)
    stored.poses[len(LAP) :, 2, 3] += rise
    graph = PoseGraph(replace(stored, edges=()), len(stored.keyframes))
    coverage = Coverage(graph, PlaceIndex(graph), RECENT_KEYFRAMES)
    for k in range(len(LAP), len(graph)):
        coverage.shed(k)
    assert any(not len(keyframe.points) for keyframe in graph.keyframes) == sheds
