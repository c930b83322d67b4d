import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import pose_files as files
from support import ros_messages as ros
from support.bag_files import write_bag
from support.damage import count_refusals
from support.pose_files import EUROC, KITTI, TUM, W_FIRST, table

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.trajectories import read_poses
from planeslam_ros.recordings.trajectories.pairing import in_seconds, paired

ROWS = files.walk()
SHORT = ROWS[:6]
EUROC_ROW = "{ns},{x},{y},{z},{qw},{qx},{qy},{qz}" + ",0.1" * 9
TABLES = {
    "TUM": (TUM, "# ground truth trajectory\n# file: 'a.bag'\n# timestamp tx ty tz qx qy qz qw"),
    "remarks": (TUM, "# the estimated path of our robot in the lab\n# x forward, y left, z up\nRun of 3 May"),
    "q_w first": (W_FIRST.replace(" ", ","), "timestamp,p_x,p_y,p_z,q_w,q_x,q_y,q_z"),
    "w first in a comment": (W_FIRST, "# time x y z qw qx qy qz\n# by the mocap"),
    "w first after prose": (W_FIRST, "# Each line has the format: timestamp(s) tx ty tz qw qx qy qz"),
    "w first in brackets": (W_FIRST, "# our format (time, x, y, z, qw, qx, qy, qz)"),
    "w first before a remark": (W_FIRST, "% t x y z qw qx qy qz at 10 Hz, by the mocap"),
    "EuRoC": (EUROC_ROW, EUROC),
    "EuRoC without its heading": (EUROC_ROW, ""),
    "names with spaces": (
        W_FIRST.replace(" ", "\t"),
        "Time (s)\tPos X\tPos Y\tPos Z\tQuat W\tQuat X\tQuat Y\tQuat Z",
    ),
    "camel case": (W_FIRST.replace(" ", ";"), "timeStamp;posX;posY;posZ;rotW;rotX;rotY;rotZ"),
    "pandas' index": ("7," + TUM.replace(" ", ","), ",t,x,y,z,qx,qy,qz,qw"),
    "pandas' index and tabs": ("7\t" + TUM.replace(" ", "\t"), "\tt\tx\ty\tz\tqx\tqy\tqz\tqw"),
    "millimetres": ("{ms} {mm[0]} {mm[1]} {mm[2]} {qx} {qy} {qz} {qw}", "t_ms x_mm y [mm] z(mm) qx qy qz qw"),
    "seconds and nanoseconds": (TUM.replace("{t}", "{sec} {nsec}"), "#sec nsec x y z qx qy qz qw"),
    "a stamp and a matrix": ("{t} " + KITTI, ""),
    **{f"Unix {unit}": (TUM.replace("{t}", f"{{{unit}}}"), "") for unit in ("ms", "us", "ns")},
}
ECHOES = {
    "rostopic echo": lambda sent: "WARNING: no messages received\n" + files.echo(files.as_ros1(sent)),
    "rostopic echo -p": files.ros1_csv,
    "ros2 topic echo": files.echo,
    "ros2 topic echo --csv": files.ros2_csv,
}


@pytest.fixture
def read(tmp_path):
    def written(content, name="poses.txt"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_poses(tmp_path / name)

    return written


def assert_same(trajectory, rows, warned=False):
    got = in_seconds(trajectory)
    np.testing.assert_allclose(got.rows[:, :4], rows[:, :4], atol=1e-6, rtol=0)
    assert (Rotation.from_quat(got.rows[:, 4:]).inv() * Rotation.from_quat(rows[:, 4:])).magnitude().max() < 1e-6
    assert bool(got.warnings) == warned


@pytest.mark.parametrize("form", TABLES)
def test_every_table_gives_the_same_poses(read, form):
    assert_same(read(table(ROWS, *TABLES[form])), ROWS)


@pytest.mark.parametrize("seed", range(10))
def test_columns_go_by_their_names_in_any_order(read, seed):
    columns = {name: f"{{{name}}}" for name in ("t", "x", "y", "z", "qx", "qy", "qz", "qw")} | {"vx": "9", "id": "a"}
    names = np.random.default_rng(seed).permutation(list(columns))
    delimiter, mark = " ,;\t"[seed % 4], ("", "# ", "%")[seed % 3]
    assert_same(read(table(ROWS, delimiter.join(map(columns.get, names)), mark + delimiter.join(names))), ROWS)


@pytest.mark.parametrize(
    ("heading", "said"),
    [
        ("t x y z q0 q1 q2 q3", "names no qx, qy, qz, qw"),
        ("# t x y z q1 q2 q3 q4", "names no qx"),
        ("a b c d e f g h", "names no x, y, z"),
        ("# Zeit x y z qw qx qy qz", "names no stamp"),
        ("# time position(x y z) quaternion(w x y z)", "names no"),
        ("# quaternions are wxyz", "names no"),
        ("t x[ft] y[ft] z[ft] qw qx qy qz", r"unit of 'x\[ft\]'"),
        ("t,x,y,z,qw,qx,qy,qz,pos_x", "both 'x' and 'pos_x'"),
    ],
)
def test_a_heading_that_is_not_understood_is_refused(read, heading, said):
    with pytest.raises(PlaneslamError, match=f"line 1: the heading is not understood.*{said}"):
        read(table(ROWS, W_FIRST, heading))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (table(ROWS, TUM + " 1 2"), "10 fields and no heading"),
        (table(ROWS, TUM.replace("{t}", "noon")), "line 1: 'noon' is not a number, and 30 of 30"),
        (table(ROWS, TUM.replace("{t}", "1.7E+18")), "every stamp is 1.7e.18"),
        (table(ROWS, TUM.replace("{t}", "{sec}")), "only 3 different stamps in 30 poses"),
        (table(ROWS, KITTI.replace("{r[0]}", "5")), "rotation matrix"),
        (table(ROWS, KITTI), "no stamps; put a times.txt beside it"),
        (table(SHORT, TUM) + table(SHORT, W_FIRST, "# t x y z qw qx qy qz"), "line 7: this heading differs"),
        (files.ros2_csv(files.fields("Odometry", ROWS[0].tolist(), name) for name in "ab"), "'map -> a' to 'map -> b'"),
        ("header:\n  frame_id: map\nposes:\n- pose: {}\n- '...'\n---\n", "--full-length"),
        (files.echo([{"header": ros.header(1, "imu"), "range": 2}]), "names no x, y, z"),
        ("# nothing\n", "no rows"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_is_no_trajectory_says_why(read, content, said):
    with pytest.raises(PlaneslamError, match=said):
        in_seconds(read(content))


@pytest.mark.parametrize("row", [0, 7, 29])
@pytest.mark.parametrize("spoilt", ["1 nan nan nan nan nan nan nan", "1,,,,,,,", "1 0 0 0 0 0 0 0", "1 2 3 0.", "N/A"])
def test_a_row_without_a_pose_is_skipped_and_told(read, row, spoilt):
    lines = table(ROWS, TUM).splitlines()
    lines[row] = lines[row].replace(" ", " N/A ", 1).rpartition(" ")[0] if spoilt == "N/A" else spoilt
    got = read("\n".join(lines))
    assert_same(got, np.delete(ROWS, row, axis=0), warned=True)
    assert f"skipped 1 of 30 rows; the first is line {row + 1}: " in got.warnings[0]


def test_relations_go_by_their_heading_too(read):
    got = read("# x y z roll pitch yaw[deg] timestamp1 timestamp2\n1 2 0 0 0 90 5 6\nnan 2 0 0 0 0 6 7\n")
    assert got.rows.tolist() == [[5, 6, 1, 2, 0, 0, 0, pytest.approx(np.pi / 2)]]
    assert "skipped 1 of 2" in got.warnings[0]


def test_a_tracker_may_be_lost_most_of_the_time(read):
    got = read(table(SHORT, TUM) + table(ROWS[6:], "{t}" + " NaN" * 7))
    assert_same(got, SHORT, warned=True)
    assert "skipped 24 of 30" in got.warnings[0]


@pytest.mark.parametrize("tool", ECHOES)
@pytest.mark.parametrize("kind", files.KINDS)
def test_an_echoed_topic_gives_its_poses_at_their_own_stamps(read, tool, kind):
    rows = files.walk(6, start=1579.7)  # simulated time, which in nanoseconds looks like a Unix time in milliseconds
    assert_same(read(ECHOES[tool](files.messages(kind, rows))), rows)


def test_an_echoed_path_gives_its_last_message_and_one_cut_off_loses_only_its_end(read):
    assert_same(read(files.echo(files.messages("Path", SHORT))), SHORT)
    assert_same(read(files.echo(files.messages("PoseStamped", SHORT))[:-90]), SHORT[:-1], warned=True)


@pytest.mark.parametrize("form", ["ros1", "mcap"])
@pytest.mark.parametrize("kind", [*files.KINDS, "Path"])
def test_a_bags_one_topic_of_poses_is_found(tmp_path, form, kind):
    events = [(ros.T0, "/imu", ros.imu()), *files.events(kind, SHORT)]
    assert_same(read_poses(write_bag(tmp_path / "bag", events, form)), SHORT)


def test_a_topic_without_stamps_takes_the_times_of_logging(tmp_path):
    bag = write_bag(tmp_path / "bag", files.events("PoseStamped", SHORT * [0, *[1] * 7]), "db3")
    assert_same(read_poses(bag), SHORT + np.eye(8)[0] * 0.03, warned=True)


def test_a_bag_without_poses_says_so(tmp_path):
    with pytest.raises(PlaneslamError, match="no topic of poses"):
        read_poses(write_bag(tmp_path / "bag", [(ros.T0, "/imu", ros.imu())]))


@pytest.mark.thorough
def test_the_real_ground_truth_topic_is_read_as_evo_reads_it(data):
    file_interface = pytest.importorskip("evo.tools.file_interface")
    from rosbags.rosbag1 import Reader

    with Reader(data / "bags/two_lasers.bag") as reader:
        evos = file_interface.read_bag_trajectory(reader, "/pose_ground_truth")
    rows = np.column_stack((evos.timestamps, evos.positions_xyz, np.roll(evos.orientations_quat_wxyz, -1, axis=1)))
    assert len(rows) == 591
    assert_same(read_poses(data / "bags/two_lasers.bag", "pose_ground_truth"), rows)


@pytest.mark.parametrize("listing", ["poses/TIMES.txt", "sequences/00/times.txt"])
def test_kitti_poses_take_the_list_of_times(tmp_path, read, listing):
    (tmp_path / listing).parent.mkdir(parents=True)
    np.savetxt(tmp_path / listing, ROWS[:, 0])
    assert_same(read(table(ROWS, KITTI), "poses/00.txt"), ROWS)


def test_poses_without_stamps_are_paired_by_their_order_even_past_a_skipped_row(read):
    kitti = read(table(ROWS[:3], KITTI) + "nan " * 12 + "\n" + table(ROWS[4:], KITTI))
    stamped = read(table(ROWS, TUM))
    for pair in (paired(kitti, stamped), paired(stamped, kitti)):
        for each in pair:
            np.testing.assert_allclose(each.rows[:, :4], np.delete(ROWS, 3, axis=0)[:, :4], atol=1e-6, rtol=0)
    assert paired(kitti, kitti)[0].rows[:4, 0].tolist() == [0, 0.1, 0.2, 0.4]
    with pytest.raises(PlaneslamError, match=r"30 poses cannot be paired with the 6 .*times\.txt"):
        paired(kitti, read(table(SHORT, TUM)))


@pytest.mark.parametrize("start", [0.0, 1579.7])
@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_stamps_of_no_calendar_take_the_unit_that_fits_the_other_file(read, start, unit):
    rows = files.walk(start=start)
    counted = read(table(rows, TUM.replace("{t}", f"{{{unit}}}")))
    for other in (read(table(rows, TUM)), counted):
        got = paired(counted, other)[0]
        assert_same(got, rows, warned=True)
        assert "are taken as" in got.warnings[0]


def test_sensors_that_fire_together_may_repeat_every_stamp(read):
    assert_same(read(table(SHORT.repeat(6, axis=0), TUM)), SHORT.repeat(6, axis=0))


def test_sparse_marks_in_whole_seconds_stay_seconds(read):
    dense = files.walk(310, start=0.0)
    assert_same(paired(read(table(dense, TUM)), read(table(dense[::100], TUM)))[1], dense[::100])


@pytest.mark.parametrize(
    "content",
    [
        table(SHORT, TUM),
        table(SHORT, EUROC_ROW, EUROC),
        table(SHORT, "{t} " + KITTI),
        files.ros2_csv(files.messages("PoseStamped", SHORT)),
        files.echo(files.messages("Path", SHORT[:3])),
    ],
    ids=["TUM", "EuRoC", "matrix", "csv", "echo"],
)
def test_damage_gives_poses_or_one_line(read, content):
    def finite(copy):
        assert np.isfinite(read(copy).rows).all()

    assert count_refusals(finite, content.encode(), 40) > 0
