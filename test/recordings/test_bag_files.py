import shutil
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from support import ros_messages as ros
from support.bag_files import FORMS, camera_walk, fingerprint, read, write_bag

from planeslam_ros import limits
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.bags import storage
from planeslam_ros.recordings.bags.bag import Bag
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Scan

EVENTS = camera_walk()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return fingerprint(read(write_bag(tmp_path_factory.mktemp("clean") / "walk", EVENTS)).measurements)


def data_file(bag):
    return bag if bag.is_file() else next(path for path in bag.iterdir() if path.name != "metadata.yaml")


def test_a_bag_gives_what_was_written(tmp_path):
    got = read(write_bag(tmp_path / "walk", EVENTS))
    assert (got.recording.sensors, got.recording.frames, got.warnings) == (("depth", "imu"), 10, "")
    assert [image.depth[0, 0] for image in got.of(DepthImage)] == list(range(1500, 1550, 5))
    assert [sample.gyro[2] for sample in got.of(ImuSample)] == [step / 100 for step in range(50)]
    np.testing.assert_allclose(got.of(DepthImage)[0].base_from_sensor[:3, 2:], [[1, 0.1], [0, 0], [0, 1]], atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_by_its_folder_its_file_or_without_metadata(tmp_path, clean, form):
    bag = write_bag(tmp_path / "relevé 1", EVENTS, form).rename(tmp_path / "mon relevé #1 ? 100%")
    got = read(bag)
    assert (fingerprint(got.measurements), got.warnings) == (clean, "")
    assert fingerprint(read(data_file(bag)).measurements) == clean
    if bag.is_dir():
        (bag / "metadata.yaml").unlink()
        assert fingerprint(read(bag).measurements) == clean
    assert fingerprint(read(data_file(bag).rename(tmp_path / "no suffix")).measurements) == clean


def test_a_database_of_humble_has_no_definitions_and_needs_none(tmp_path, clean):
    bag = write_bag(tmp_path / "walk", EVENTS, "db3")
    with closing(sqlite3.connect(data_file(bag))) as database:
        database.executescript("DROP TABLE message_definitions; DROP TABLE schema;")
    assert fingerprint(read(bag).measurements) == clean


def test_an_mcap_without_chunks_or_summary_is_read(tmp_path, clean):
    content = data_file(write_bag(tmp_path / "walk", EVENTS)).read_bytes()
    records, place = [content[:8]], 8
    while (kind := content[place]) != 0x0F:  # the end of the data
        end = place + 9 + struct.unpack_from("<Q", content, place + 1)[0]
        records.append({6: content[place + 49 : end], 7: b""}.get(kind, content[place:end]))
        place = end
    (tmp_path / "plain.mcap").write_bytes(b"".join(records) + struct.pack("<BQ20x", 2, 20) + content[:8])
    got = read(tmp_path / "plain.mcap")
    assert (fingerprint(got.measurements), got.warnings) == (clean, "")


@pytest.mark.parametrize("form", ["ros1", "db3", "mcap", "mcap-file"])
def test_a_split_bag_is_read_in_natural_order(tmp_path, clean, form):
    folder = tmp_path / "walk"
    folder.mkdir()
    for number, events in ((2, EVENTS[:41]), (10, EVENTS[41:])):
        piece = data_file(write_bag(tmp_path / f"piece{number}", events, form))
        last = piece.rename(folder / f"walk_{number}{''.join(piece.suffixes)}")
    assert fingerprint(read(folder).measurements) == clean
    if form != "ros1":
        assert fingerprint(read(last).measurements) == clean


def test_a_missing_piece_is_named(tmp_path):
    bag = write_bag(tmp_path / "walk", EVENTS)
    metadata = bag / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("- walk.mcap", "- walk.mcap\n  - walk_1.mcap"))
    assert "walk_1.mcap is missing" in read(bag).warnings


def test_a_folder_of_unrelated_bags_asks_for_one(tmp_path):
    for name in ("monday", "tuesday"):
        write_bag(tmp_path / name, EVENTS, "ros1")
    with pytest.raises(PlaneslamError, match="several bags"):
        read(tmp_path)


@pytest.mark.parametrize("zeros", [0, 5000])
@pytest.mark.parametrize("form", ["ros1", "ros1-lz4", "db3", "mcap", "mcap-storage", "mcap-file"])
def test_a_bag_that_was_cut_off_gives_what_is_there(tmp_path, form, zeros):
    rng = np.random.default_rng(0)
    events = [(ros.T0 + k, "/scan", ros.scan(rng.uniform(1, 9, 3000), ros.T0 + k)) for k in range(120)]
    path = data_file(write_bag(tmp_path / "walk", events, form))
    path.write_bytes(path.read_bytes()[: int(0.6 * path.stat().st_size)] + bytes(zeros))
    got = read(path)
    assert 50 <= len(got.measurements) <= 74
    assert [scan.stamp for scan in got.measurements] == [time for time, _, _ in events[: len(got.measurements)]]
    assert "cut off" in got.warnings


@pytest.mark.parametrize("form", ["ros1", "ros1-lz4"])
def test_the_open_chunk_of_an_active_ros1_bag_is_used(tmp_path, clean, form):
    path = write_bag(tmp_path / "walk", EVENTS, form, chunk=2**20)
    block = next(iter(Bag(path, [path], Notices()).topics[0].blocks))[1]
    content = path.read_bytes()
    path.write_bytes(content[: block.place - 4] + bytes(4) + content[block.place : block.place + block.size])
    assert fingerprint(read(path).measurements) == clean


def test_messages_still_in_the_write_ahead_log_are_used(tmp_path, clean):
    path = data_file(write_bag(tmp_path / "walk", EVENTS, "db3"))
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript("CREATE TABLE late AS SELECT * FROM messages; DELETE FROM messages;")
        database.executescript("PRAGMA journal_mode = WAL; INSERT INTO messages SELECT * FROM late;")
        shutil.copytree(path.parent, tmp_path / "after")
    before = (tmp_path / "after" / path.name).read_bytes()
    assert fingerprint(read(tmp_path / "after").measurements) == clean
    assert (tmp_path / "after" / path.name).read_bytes() == before


def test_a_damaged_chunk_costs_only_its_own_frames(tmp_path):
    path = write_bag(tmp_path / "walk", EVENTS, "ros1-bz2")
    block = Bag(path, [path], Notices()).topics[2].blocks[4][1]
    content = bytearray(path.read_bytes())
    content[block.place + 20 : block.place + 40] = bytes(20)
    path.write_bytes(content)
    got = read(path)
    assert (len(got.of(DepthImage)), got.recording.dropped) == (9, 1)
    assert "damaged" in got.warnings


def test_an_mcap_chunk_that_fails_its_checksum_is_not_believed(tmp_path):
    path = data_file(write_bag(tmp_path / "walk", EVENTS))
    block = Bag(path, [path], Notices()).topics[0].blocks[0][1]
    content = bytearray(path.read_bytes())
    content[block.place - 16 : block.place - 12] = b"\1\2\3\4"
    path.write_bytes(content)
    with pytest.raises(PlaneslamError, match="checksum"):
        read(path)


@pytest.mark.parametrize("form", ["ros1-bz2", "ros1-lz4", "mcap-storage", "db3-message"])
def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch, form):
    bag = write_bag(tmp_path / "bomb", [(ros.T0, "/scan", ros.scan(np.ones(50_000)))], form)
    monkeypatch.setattr(limits, "BLOCK", limits.Limit(100_000, "bytes", "no"))
    monkeypatch.setattr(storage, "_PIECE_BYTES", 10_000)
    with pytest.raises(PlaneslamError, match="over the limit"):
        read(bag)


@pytest.mark.parametrize("form", ["ros1", "db3", "mcap"])
def test_a_bag_written_topic_by_topic_is_merged(tmp_path, clean, form):
    by_topic = sorted(EVENTS, key=lambda event: event[1])
    assert fingerprint(read(write_bag(tmp_path / "walk", by_topic, form)).measurements) == clean


@pytest.mark.parametrize("form", ["ros1", "db3", "mcap"])
def test_the_laps_of_a_clock_that_jumped_back_stay_apart(tmp_path, form):
    lap = camera_walk(frames=30)
    once = fingerprint(read(write_bag(tmp_path / "once", lap, form)).measurements)
    assert fingerprint(read(write_bag(tmp_path / "twice", lap + lap, form)).measurements) == once + once


def wheel_transforms(frames):
    times = ros.T0 + np.arange(5 * frames) / 50
    return [(time, "/tf", ros.transforms(("odom", "base_link", time - ros.T0), stamp=time)) for time in times]


def laser_drive(frames=60):
    """A laser whose mount comes on /tf, and nothing else."""
    times = ros.T0 + 0.001 + np.arange(frames) / 10
    events = [(time, "/tf", ros.transforms(("base_link", "laser", 0.3), stamp=time)) for time in times]
    return sorted(events + [(time, "/scan", ros.scan(stamp=time)) for time in times], key=lambda event: event[0])


def as_pieces(folder, pieces, form="mcap"):
    """A bag without metadata, from each file's name and its events."""
    folder.mkdir()
    for name, events in pieces.items():
        file = data_file(write_bag(folder.with_name(name), events, form))
        file.rename(folder / (name + "".join(file.suffixes)))
    return folder


@pytest.mark.parametrize("in_a_file_of_their_own", [False, True])
@pytest.mark.parametrize("form", ["ros1", "db3", "mcap"])
def test_wheel_transforms_that_were_appended_come_at_their_times(tmp_path, form, in_a_file_of_their_own):
    drive, wheels = laser_drive(), wheel_transforms(60)
    expected = read(write_bag(tmp_path / "sorted", sorted(drive + wheels, key=lambda event: event[0]), form))
    pieces = {"walk_0": drive, "walk_1": wheels} if in_a_file_of_their_own else {"walk_0": drive + wheels}
    got = read(as_pieces(tmp_path / "pieces", pieces, form))
    assert (got.recording.sensors, got.warnings) == (("laser", "wheels"), "")
    assert fingerprint(got.measurements) == fingerprint(expected.measurements)


@pytest.mark.parametrize("piece", [1, 7, 100])
@pytest.mark.parametrize("form", ["ros1", "db3", "mcap"])
def test_messages_in_any_order_come_by_their_log_times(tmp_path, form, piece):
    events = camera_walk(frames=40, size=(16, 12))
    pieces = [events[start : start + piece] for start in range(0, len(events), piece)]
    shuffled = [event for place in np.random.default_rng(0).permutation(len(pieces)) for event in pieces[place]]
    expected = fingerprint(read(write_bag(tmp_path / "sorted", events, form)).measurements)
    assert fingerprint(read(write_bag(tmp_path / "shuffled", shuffled, form)).measurements) == expected


@pytest.mark.parametrize("form", ["db3", "mcap", "mcap-file"])
def test_the_dated_files_of_newer_rosbag2_are_one_bag(tmp_path, clean, form):
    pieces = {"9_walk_2026_01_31-23_59_50": EVENTS[:41], "10_walk_2026_02_01-00_00_10": EVENTS[41:]}
    folder = as_pieces(tmp_path / "walk_2026_01_31-23_57_00", pieces, form)
    for path in (folder, *folder.iterdir()):
        assert fingerprint(read(path).measurements) == clean


def test_dated_files_of_two_bags_are_not_joined(tmp_path, clean):
    pieces = {"0_rosbag2_2026_01_30-10_00_00": EVENTS, "0_rosbag2_2026_01_31-10_00_00": laser_drive()}
    folder = as_pieces(tmp_path / "downloads", pieces)
    with pytest.raises(PlaneslamError, match="several bags"):
        read(folder)
    assert fingerprint(read(min(folder.iterdir())).measurements) == clean


@pytest.mark.parametrize("stray", [-500.0, 500.0])
def test_one_stray_log_time_does_not_hold_its_topic_back(tmp_path, clean, stray):
    events = [(time + stray * (place == 21), topic, message) for place, (time, topic, message) in enumerate(EVENTS)]
    assert EVENTS[21][1] == "/imu/data"
    assert fingerprint(read(write_bag(tmp_path / "walk", events, "db3")).measurements) == clean


@pytest.mark.parametrize("name", ["laser_only.bag", "sick_standing.bag", "realsense_two_frames.bag", "vlp16_packets"])
def test_real_bags_give_the_bytes_that_rosbags_gives(data, name):
    path = data / "bags" / name
    bag = Bag(path, [data_file(path)], notices := Notices())
    with AnyReader([path], default_typestore=ros.ROS2) as theirs:
        expected = sorted((connection.topic, bytes(raw)) for connection, _, raw in theirs.messages())
    assert sorted((topic.name, bytes(raw)) for topic, _, raw in bag.messages(bag.topics)) == expected
    assert sum(topic.count() for topic in bag.topics) == len(expected)
    assert not notices.lines()


def test_the_real_sick_bag_picks_its_scan_over_the_planar_and_radar_clouds(data):
    got = read(data / "bags/sick_standing.bag")
    assert (len(got.of(Scan)), len(got.measurements), got.warnings) == (89, 89, "")


def test_realsenses_own_recording_finds_the_depth_cameras_calibration(data):
    first, _ = read(data / "bags/realsense_two_frames.bag").measurements
    assert (round(first.camera.fx, 1), first.units_per_metre, first.depth.shape) == (390.4, 1000, (480, 640))


def test_the_real_compressed_depth_bag_says_what_it_lacks_and_is_read_with_that(data):
    with pytest.raises(PlaneslamError, match=r"has no camera_info in the bag; give --intrinsics"):
        read(data / "bags/compressed_depth.bag")
    (image,) = read(data / "bags/compressed_depth.bag", {"depth.intrinsics": "215,215,212,120"}).measurements
    assert image.depth.shape == (240, 424)
    assert 300 < np.median(image.depth[image.depth > 0]) < 4000


@pytest.mark.parametrize("form", ["ros1", "db3", "mcap-file"])
def test_a_bags_files_may_be_named_in_any_case(tmp_path, form):
    bag = write_bag(tmp_path / "walk", camera_walk(2), form)
    expected, folder = fingerprint(read(bag).measurements), bag if bag.is_dir() else tmp_path
    renamed = [path.rename(path.with_name(path.name.upper())) for path in list(folder.iterdir())]
    for path in (folder, *renamed):
        got = read(path)
        assert (fingerprint(got.measurements), got.warnings) == (expected, "")
