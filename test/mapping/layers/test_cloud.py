from dataclasses import replace

import numpy as np
import pytest
from support import surveys

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers import cloud
from planeslam_ros.mapping.layers.ledger import Ledger
from planeslam_ros.simulation.building import Box, Building, Person, Space


def all_points(snapshot):
    return np.vstack(
        [pose.apply(at, keyframe.points) for keyframe, at in zip(snapshot.keyframes, snapshot.poses, strict=True)]
    )


def within(points, low, high):
    return int(((points > low) & (points < high)).all(1).sum())


def test_each_point_is_the_mean_of_its_voxel(monkeypatch):
    monkeypatch.setattr(cloud, "BATCH", 5000)
    snapshot = surveys.moved(surveys.first(surveys.office("depth"), 8), pose.planar(-700.0, 300.0, 0.4))
    sums = cloud.VoxelSums(0.2)
    sums.update(Ledger().sync(snapshot))
    points = all_points(snapshot)
    _, voxels, counts = np.unique(np.floor(points / 0.2), axis=0, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(voxels.ravel(), column) / counts for column in points.T])
    found = sums.points(None)
    assert np.array_equal(found.counts, counts)
    assert np.allclose(found.points, means, atol=2e-4, rtol=0)
    assert found.colours is None


def test_colours_are_averaged_where_there_are_any():
    snapshot = surveys.first(surveys.office("depth"), 30)
    plain, seen = snapshot.keyframes[29], snapshot.keyframes[5]
    painted = [replace(seen, colours=np.tile(np.uint8([red, 20, 0]), (len(seen.points), 1))) for red in (100, 200)]
    layers = surveys.layers_of(replace(snapshot, keyframes=(plain,), poses=snapshot.poses[[29]]))
    assert layers.cloud().colours is None
    layers.update(replace(snapshot, keyframes=(plain, *painted), poses=snapshot.poses[[29, 5, 5]]))
    assert np.unique(layers.cloud().colours, axis=0).tolist() == [[150, 20, 0], [cloud.UNCOLOURED] * 3]


@pytest.mark.parametrize("kind", surveys.SENSORS)
def test_walkers_leave_no_trail_and_the_rest_stays(kind):
    still = Building((Space(-2, -2, 6, 2),), boxes=(Box((2, -1.5), (1.5, 0.7, 0.75)),))
    busy = replace(still, people=(Person((-1, 1.2), (5, 1.2)), Person((4.5, 1.4), (-1.2, 1.0), 0.7)))
    poses = surveys.along((-1.5, -0.3), (5, -0.3), (-1.5, 0), (5, 0), (-1.5, -0.3))
    lane = (-1.8, 0.6, 0.04), (5.8, 1.8, 2.0)
    snapshot = surveys.survey(busy, poses, kind)
    assert within(all_points(snapshot), *lane) > 1000
    assert within(surveys.layers_of(snapshot).cloud().points, *lane) < 0.005 * within(all_points(snapshot), *lane)

    snapshot = surveys.survey(still, poses, kind)
    assert surveys.layers_of(snapshot).cloud().counts.sum() > 0.995 * len(all_points(snapshot))
