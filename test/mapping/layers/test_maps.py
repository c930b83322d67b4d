from dataclasses import replace

import numpy as np
import pytest
from support import surveys

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.ledger import Ledger

GETTERS = ("cloud", "planes", "grid", "rooms", "walls")


def bent(snapshot, start):
    """With drift from keyframe `start` on."""
    poses = snapshot.poses.copy()
    poses[start:] = pose.planar(0.4, -0.3, 0.03) @ poses[start:]
    return replace(snapshot, poses=poses)


def emptied(snapshot, number):
    keyframes, none = list(snapshot.keyframes), np.zeros((0, 3), np.float32)
    keyframes[number] = replace(keyframes[number], points=none, normals=none, clear=none, facets=Facets.empty())
    return replace(snapshot, keyframes=tuple(keyframes))


@pytest.mark.parametrize("kind", ["depth", "laser"])
def test_growing_and_correcting_a_map_ends_where_making_it_at_once_does(kind):
    whole = emptied(surveys.first(surveys.office(kind), 50), 20)
    layers = surveys.layers_of(surveys.first(whole, 0))
    for snapshot in (*(bent(surveys.first(surveys.office(kind), count), 35) for count in (0, 1, 20, 42, 50)), whole):
        layers.update(snapshot)
        for getter in GETTERS:
            getattr(layers, getter)()
    fresh = surveys.layers_of(whole)
    assert layers.grid().origin == fresh.grid().origin
    assert np.array_equal(layers.grid().cells, fresh.grid().cells)
    assert np.allclose(layers.cloud().points, fresh.cloud().points, atol=1e-4)
    assert layers.planes().counts.sum() == fresh.planes().counts.sum()
    assert len(layers.planes()) == pytest.approx(len(fresh.planes()), rel=0.1)


def test_a_layer_is_the_same_object_until_the_map_changes():
    snapshot = surveys.first(surveys.office("lidar"), 8)
    layers = surveys.layers_of(snapshot)
    before = [getattr(layers, getter)() for getter in GETTERS]
    layers.update(surveys.moved(snapshot, pose.planar(0.001, 0.0, 0.0)))
    assert all(getattr(layers, getter)() is old for getter, old in zip(GETTERS, before, strict=True))
    layers.update(surveys.first(surveys.office("lidar"), 9))
    assert not any(getattr(layers, getter)() is old for getter, old in zip(GETTERS, before, strict=True))


def test_only_new_moved_and_replaced_keyframes_are_taken_in_again():
    ledger, whole = Ledger(), surveys.office("laser")

    def changes(snapshot):
        found = ledger.sync(snapshot)
        return found.restart, [placed.id for placed in found.stale], [placed.id for placed in found.fresh]

    assert changes(surveys.first(whole, 10)) == (False, [], list(range(10)))
    assert changes(emptied(bent(surveys.first(whole, 11), 9), 3)) == (False, [3, 9], [3, 9, 10])
    assert changes(bent(surveys.first(whole, 11), 2)) == (True, [], list(range(11)))
    assert changes(bent(surveys.first(whole, 11), 2).part([0, 1, 2, 3, 5, 6, 8, 9, 10])) == (False, [4, 7], [])
    assert changes(surveys.first(whole, 0)) == (True, [], [])
