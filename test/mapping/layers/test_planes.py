from dataclasses import replace

import numpy as np
import pytest
from support import surveys

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers import planes
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.simulation.building import Building, Space

KINDS = ("depth", "laser")


def fitted(points, labels=None, upright=False, viewpoint=(0.0, -5.0, 0.0)):
    labels = np.zeros(len(points), np.int32) if labels is None else labels
    noise = np.full(len(points), 0.01, np.float32)
    return Facets.fit(points.astype(np.float32), labels, noise, np.array(viewpoint), upright)


def wall(kind, start, end, y=0.0, slope=0.0, viewpoint=(0.0, -5.0, 0.0)):
    """A stretch of the wall along x, as a facet or as a segment."""
    rng = np.random.default_rng(0)
    x, z = np.linspace(start, end, 200), rng.uniform(0, 2, 200) * (kind != "laser")
    points = np.c_[x, y + slope * (x - x.mean()) + rng.normal(0, 0.01, 200), z]
    return fitted(points, upright=kind == "laser", viewpoint=viewpoint)


def map_of(kind, *sightings):
    template = surveys.office("laser").keyframes[0]
    keyframes = tuple(replace(template, sensor=kind, facets=facets) for facets in sightings)
    return Snapshot(keyframes, np.tile(np.eye(4), (len(keyframes), 1, 1)), ())


@pytest.mark.parametrize("seed", range(5))
def test_merged_moments_are_those_of_all_the_moved_points(seed):
    rng = np.random.default_rng(seed)
    points, labels = rng.normal(0, (2, 0.01, 1), (300, 3)), rng.integers(3, size=300).astype(np.int32)
    points[:, 0] += 2 * labels
    motion = pose.from_vector(rng.normal(0, 2, 6))
    merged = planes.pooled(fitted(points, labels).moved(motion), np.zeros(3, int))
    whole = fitted(pose.apply(motion, points), viewpoint=pose.apply(motion, np.array([0.0, -5.0, 0.0])))
    for name in ("counts", "centres", "spreads", "normals"):
        assert np.allclose(getattr(merged, name), getattr(whole, name), atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_two_stretches_of_a_wall_become_one_when_they_grow_together(kind):
    snapshot = map_of(kind, wall(kind, 0, 2), wall(kind, 4, 6), wall(kind, 1.5, 4.5))
    layers = surveys.layers_of(surveys.first(snapshot, 2))
    assert len(layers.planes()) == 2
    layers.update(snapshot)
    assert layers.planes().counts.tolist() == [600]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("other", [{"y": 0.1}, {"slope": 0.15}, {"viewpoint": (0.0, 5.0, 0.0)}], ids=str)
def test_a_recess_a_slant_and_the_far_face_stay_apart(kind, other):
    assert len(surveys.layers_of(map_of(kind, wall(kind, 0, 3), wall(kind, 1, 3, **other))).planes()) == 2


def test_the_chi_squared_test_allows_a_short_segment_more_of_a_turn():
    short, long = (wall("laser", 3 - half, 3 + half, slope=0.07) for half in (0.15, 2.0))
    assert len(surveys.layers_of(map_of("laser", wall("laser", 0, 6), short)).planes()) == 1
    assert len(surveys.layers_of(map_of("laser", wall("laser", 0, 6), long)).planes()) == 2


def test_the_chi_squared_statistic_has_its_distribution(monkeypatch):
    monkeypatch.setattr(planes, "POSE_SHIFT_SIGMA", 0.0)
    monkeypatch.setattr(planes, "POSE_TURN_SIGMA", 0.0)
    rng, count = np.random.default_rng(0), 2000
    x = np.tile(np.r_[np.linspace(1.0, 2.6, 200), np.linspace(-1.0, 1.0, 20)], count)
    labels = np.repeat(np.arange(2 * count), np.tile([200, 20], count)).astype(np.int32)
    segments = fitted(np.c_[x, rng.normal(0, 0.01, len(x)), 0 * x], labels, upright=True)
    scores = planes._chi_squared_test(segments, np.arange(0, 2 * count, 2), np.arange(1, 2 * count, 2))
    assert (scores * planes.SAME_LINE_CHI2).mean() == pytest.approx(2.0, abs=0.15)
    assert (scores > 1).mean() == pytest.approx(0.01, abs=0.007)


@pytest.mark.parametrize("kind", KINDS)
def test_a_corrected_pose_merges_a_doubled_wall_and_a_wrong_one_parts_it(kind):
    right = map_of(kind, *[wall(kind, 0, 3)] * 3)
    drifted = replace(right, poses=np.array([np.eye(4), np.eye(4), pose.planar(0.0, 0.5, 0.0)]))
    layers = surveys.layers_of(drifted)
    for snapshot, offsets in ((drifted, [0.0, 0.5]), (right, [0.0]), (drifted, [0.0, 0.5])):
        layers.update(snapshot)
        assert sorted(layers.planes().centres[:, 1]) == pytest.approx(offsets, abs=0.005)


@pytest.mark.parametrize(("kind", "surfaces"), [("lidar", 6), ("laser", 4)])
def test_a_room_is_a_handful_of_planes_however_often_it_is_seen(kind, surfaces):
    poses = surveys.along((-4, -2), (4, -2), (4, 2), (-4, 2), (-4, -2))
    snapshot = surveys.moved(surveys.survey(Building((Space(-7, -5, 7, 5),)), poses, kind), pose.planar(3, 1, 0.6))
    facets = surveys.layers_of(snapshot).planes()
    assert facets.counts.sum() == sum(keyframe.facets.counts.sum() for keyframe in snapshot.keyframes)
    assert facets.counts[:surfaces].sum() > 0.97 * facets.counts.sum()
    assert len(facets) <= 2 * surfaces
