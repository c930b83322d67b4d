import numpy as np
import pytest
from support import ros_messages as ros

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.sensors.clouds import CloudDecoder

POINTS, RINGS, TIMES = ros.turn()
OUSTER = {
    "names": ["x", "y", "z", "t", "ring"],
    "formats": ["<f4"] * 3 + ["<u4", "<u2"],
    "offsets": [0, 4, 8, 20, 26],
    "itemsize": 48,
}
DOUBLES = [("x", ">f8"), ("y", ">f8"), ("z", ">f8"), ("time", ">f8"), ("ring", ">i4")]


def timed(name, kind, values):
    return ros.table(POINTS, [*ros.XYZ, ("ring", "<u2"), (name, kind)], ring=RINGS, **{name: values})


FORMS = {
    "Velodyne": (ros.cloud(ros.velodyne_table()), "seconds, from the stamp"),
    "Velodyne, stamped last": (ros.cloud(timed("time", "<f4", TIMES - 0.1).reshape(-1, 16), ros.T0 + 0.1), "from the"),
    "Ouster": (ros.cloud(ros.table(POINTS, OUSTER, t=TIMES * 1e9, ring=RINGS)), "nanoseconds, from the stamp"),
    "Hesai": (ros.cloud(timed("timestamp", "<f8", ros.T0 + TIMES)), "in seconds, absolute"),
    "Livox": (ros.cloud(timed("timestamp", "<f8", (ros.T0 + TIMES) * 1e9)), "nanoseconds, absolute"),
    "offset_time": (ros.cloud(timed("offset_time", "<u4", TIMES * 1e9)), "nanoseconds"),
    "milliseconds": (ros.cloud(timed("time", "<f4", TIMES * 1e3)), "milliseconds"),
    "microseconds": (ros.cloud(timed("time", "<u4", TIMES * 1e6)), "microseconds"),
    "padded rows": (ros.cloud(ros.velodyne_table().reshape(-1, 16), padding=5), "seconds"),
    "big-endian doubles": (ros.cloud(ros.table(POINTS, DOUBLES, time=TIMES, ring=RINGS)), "seconds"),
}


def decode(message):
    notices = Notices()
    decoder = CloudDecoder(notices)
    decoder.decode(message, np.eye(4))
    return decoder.decode(message, np.eye(4)), decoder.timing, notices.lines()


@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_same_sweep(form):
    sweep, timing, warned = decode(FORMS[form][0])
    assert (sweep.points.dtype, sweep.times.dtype, sweep.rings.dtype) == (np.float32, np.float32, np.int32)
    assert (sweep.points == POINTS).all()
    assert (sweep.rings == RINGS).all()
    np.testing.assert_allclose(sweep.stamp - ros.T0 + sweep.times, TIMES, atol=2e-6)
    assert FORMS[form][1] in timing
    assert not warned


def test_livoxs_own_message_is_read():
    points = [
        {"x": x, "y": y, "z": z, "offset_time": round(t * 1e9)} for (x, y, z), t in zip(POINTS, TIMES, strict=True)
    ]
    sweep, _, _ = decode(
        ros.make("livox_ros_driver2/msg/CustomMsg", {"header": ros.header(ros.T0, "l"), "points": points})
    )
    assert (sweep.points == POINTS).all()
    np.testing.assert_allclose(sweep.times, TIMES, atol=1e-6)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_simulators_small_stamps_do_not_confuse_the_reading(absolute):
    sweep, _, _ = decode(ros.cloud(timed("time", "<f8", TIMES + 0.3 * absolute), 0.3))
    np.testing.assert_allclose(sweep.times, TIMES, atol=1e-6)


def test_cells_that_were_never_written_do_not_stretch_the_times():
    table = timed("timestamp", "<f8", ros.T0 + TIMES)
    table[-16:] = 0
    table["x"][100:400] = np.nan
    np.testing.assert_allclose(decode(ros.cloud(table))[0].times[:-16], TIMES[:-16], atol=1e-6)


def test_times_on_the_sensors_own_clock_count_from_the_stamp():
    sweep, _, warned = decode(ros.cloud(timed("timestamp", "<f8", 3000 + TIMES)))
    np.testing.assert_allclose(sweep.times, TIMES, atol=1e-6)
    assert "another clock" in warned[0]


@pytest.mark.parametrize(
    "table", [ros.table(POINTS), timed("time", "<f4", 0), timed("time", "<f4", ros.T0 + 63.95 + TIMES)]
)
def test_absent_or_useless_times_are_left_to_be_inferred(table):
    sweep, timing, _ = decode(ros.cloud(table))
    assert sweep.times is None
    assert timing.startswith("none, since")


def test_absent_or_senseless_rings_are_left_to_be_inferred():
    assert decode(ros.cloud(ros.table(POINTS)))[0].rings is None
    assert decode(ros.cloud(ros.table(POINTS, [*ros.XYZ, ("ring", "<i4")], ring=RINGS * 9999 - 1)))[0].rings is None


def test_an_empty_or_blank_cloud_is_a_sweep_still():
    assert decode(ros.make("sensor_msgs/msg/PointCloud2"))[0].points.shape == (0, 3)
    assert np.isnan(decode(ros.cloud(ros.table(POINTS * np.nan, [*ros.XYZ, ("time", "<f4")])))[0].points).all()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"width": 961}, "do not make"),
        ({"point_step": 20}, "do not make"),
        ({"height": 2**31}, "limit"),
        ({"fields": []}, "x, y"),
    ],
)
def test_a_cloud_that_belies_itself_is_refused(change, said):
    with pytest.raises(PlaneslamError, match=said):
        decode(ros.make("sensor_msgs/msg/PointCloud2", vars(FORMS["Velodyne"][0]) | change))
