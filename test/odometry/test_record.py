import struct
import zlib
from dataclasses import fields, replace

import numpy as np
import pytest
from support.keyframe_walks import mapped, office_walk

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.coverage import without_points
from planeslam_ros.odometry.outputs import Link
from planeslam_ros.odometry.record import are_rigid, decode, encode


@pytest.fixture(scope="module")
def keyframe():
    plain = office_walk("laser", slice(3))[0][2]
    return replace(plain, session=2**63 + 5, colours=np.full((len(plain.points), 3), 7, np.uint8))


def resealed(record):
    return bytes(record[:-4]) + struct.pack("<I", zlib.crc32(record[:-4]))


def test_every_field_survives(keyframe):
    copy = decode(encode(keyframe))
    for field in fields(keyframe):
        if field.name not in ("facets", "links"):
            assert np.array_equal(getattr(copy, field.name), getattr(keyframe, field.name)), field.name
    assert np.array_equal(copy.facets.spreads, keyframe.facets.spreads)
    assert np.array_equal(copy.links[0].information, keyframe.links[0].information)
    assert encode(copy) == encode(keyframe)


def test_a_keyframe_with_nothing_in_it_survives(keyframe):
    copy = decode(encode(replace(without_points(keyframe), up=None, links=())))
    assert (copy.up, copy.colours, copy.links, copy.points.shape, len(copy.facets)) == (None, None, (), (0, 3), 0)


def test_a_newer_record_asks_for_an_upgrade(keyframe):
    record = bytearray(encode(keyframe))
    record[4] = 3
    with pytest.raises(PlaneslamError, match=r"version 3.*upgrade"):
        decode(resealed(record))


@pytest.mark.parametrize(
    "change",
    [
        {"stamp": np.nan},
        {"odom_from_base": np.zeros((4, 4))},
        {"up": np.zeros(3)},
        {"clear": np.full((1, 3), np.inf)},
        {"links": (Link(2, np.eye(4), -np.eye(6)),)},
    ],
)
def test_values_that_would_poison_the_map_are_refused(keyframe, change):
    with pytest.raises(PlaneslamError, match="damaged"):
        decode(encode(replace(keyframe, **change)))


def test_any_cut_or_flipped_bit_is_noticed(keyframe):
    record, rng = encode(keyframe), np.random.default_rng(0)
    for place in rng.integers(len(record), size=100):
        flipped = bytearray(record)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in (record[:place], bytes(flipped)):
            with pytest.raises(PlaneslamError):
                decode(damaged)


def test_damage_under_a_good_checksum_is_refused_or_maps():
    (first, second), rng, outcomes = office_walk("laser", slice(2))[0], np.random.default_rng(1), set()
    for _ in range(150):
        record = bytearray(encode(second))
        record[rng.choice([rng.integers(400), -rng.integers(5, 900), rng.integers(len(record))])] = rng.integers(256)
        try:
            keyframe = decode(resealed(record))
        except PlaneslamError:
            outcomes.add("refused")
        else:
            assert np.isfinite(mapped([first, keyframe]).snapshot().trajectory()).all()
            outcomes.add("mapped")
    assert outcomes == {"refused", "mapped"}


def test_a_pose_is_rigid_until_any_one_entry_is_spoilt_or_it_is_mirrored():
    rng = np.random.default_rng(0)
    poses = np.array([pose.from_vector(vector) for vector in rng.normal(size=(3, 6))])
    assert are_rigid(poses) and are_rigid(poses.astype(np.float32)) and not are_rigid(poses * (1, 1, -1, 1))
    for row, column in np.ndindex(4, 4):
        is_position = column == 3 and row < 3
        for change in (np.nan, np.inf, 1e9 if is_position else 0.1):
            spoilt = poses.copy()
            spoilt[1, row, column] += change
            assert not are_rigid(spoilt)
