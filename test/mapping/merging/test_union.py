"""Maps that hold copies of each other's keyframes, islands or pruned keyframes. Each result goes through a map.db."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support import surveys
from support.map_parts import Walked, merged, office_part, small_merger, walked, worst_error

from planeslam_ros.mapping import pruning
from planeslam_ros.mapping.merging.optimisation import components
from planeslam_ros.mapping.merging.parts import RoughPose
from planeslam_ros.mapping.merging.union import unite
from planeslam_ros.results.store import MapStore, load_map


@pytest.fixture
def stored(tmp_path):
    def through_a_file(snapshot):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.db"
        with closing(MapStore(path)) as store:
            store.update(snapshot)
        return load_map(path)

    return through_a_file


def continued(base, rows, start, **options):
    return walked(surveys.office("laser"), rows, start, prior=base.snapshot, **options)


def test_two_continuations_hold_their_common_map_once_and_close_loops_with_each_other(stored):
    base = office_part(0, 30, 2000.0)
    first, second = continued(base, slice(10, 52), 0.0), continued(base, slice(16, 50), 1000.0)
    result, warnings = merged(first, second, poses={2: RoughPose(5.0, 0.0, 0.0)})
    snapshot = stored(result.snapshot)
    assert worst_error(snapshot, base, first, second) < 0.15
    assert result.shared == [0, 30] and result.closures[1] > 4 and "pose was ignored" in warnings[0]
    assert snapshot.keyframes[0].stamp == 2000.0  # what was inherited is older, whatever the clocks say


def test_a_map_merged_with_itself_or_with_its_own_merger_gains_nothing(stored):
    one, other, both = small_merger()
    assert worst_error(stored(merged(one, one)[0].snapshot), one) < 0.1
    again = stored(merged(other, Walked(stored(both), one.truth))[0].snapshot)
    assert worst_error(again, other, one) < 0.1 and len(again.edges) == len(both.edges)


def test_a_merged_map_is_localised_in_and_the_localisation_run_merges_too(stored):
    one, other, both = small_merger()
    visit = continued(Walked(stored(both), one.truth), slice(10, 32), 2000.0, localize=True)
    located = len(visit.snapshot.trajectory())
    assert 5 < located < 22
    snapshot = stored(merged(one, visit)[0].snapshot)
    assert worst_error(snapshot, one, other, Walked(visit.snapshot, visit.truth[-located:])) < 0.1


def test_two_runs_that_start_alike_fork(stored):
    short, long = office_part(0, 30), walked(surveys.office("laser"), np.r_[:20, 21:40])
    snapshot = stored(unite([short.snapshot, long.snapshot]).snapshot)
    assert len(snapshot.keyframes) == 30 + 19 and len(components(snapshot)) == 1


def test_an_island_is_placed_by_another_map_or_else_stays_beside(stored):
    near, far, bridge = office_part(0, 16, 2000.0), office_part(24, 40, 3000.0), office_part(0, 36)
    apart = Walked(stored(unite([near.snapshot, far.snapshot]).snapshot), near.truth)
    result, warnings = merged(apart, bridge, poses={2: RoughPose(0.0, 0.0, 0.0)})
    assert worst_error(stored(result.snapshot), near, far, bridge) < 0.1 and not warnings
    result, warnings = merged(apart, near)
    x = result.snapshot.poses[:, 0, 3]
    assert x[16:].min() > x[:16].max() + 2 and warnings[0].startswith("16 keyframes lie beside the map")


def test_pruned_frames_keep_their_poses_and_are_listed_once(stored, monkeypatch):
    monkeypatch.setattr(pruning, "KEPT_WITHOUT_POINTS", 5)
    laps = walked(surveys.office("laser"), np.r_[:8, 8:96, 8:60], 500.0)
    more, early = continued(laps, slice(60, 96), 1000.0), office_part(8, 34)
    assert len(laps.snapshot.keyframes) < 140 and len(more.snapshot.pruned) > len(laps.snapshot.pruned)
    for maps in ((more, laps, early), (laps, more)):
        snapshot = stored(merged(*maps, poses={3: RoughPose(3.6, -2.0, -1.57)})[0].snapshot)
        assert snapshot.pruned and worst_error(snapshot, laps, more, *maps[2:]) < 0.15
        assert len(snapshot.odometry()) == len(snapshot.frames()) == len(snapshot.trajectory())
        assert (np.diff(replace(snapshot, merged=False).trajectory()[:, 0]) > 0).all()
