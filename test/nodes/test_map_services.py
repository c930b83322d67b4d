"""What nav2 and slam_toolbox's users ask of a map's node. All data is simulated."""

from dataclasses import replace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import MapMetaData, OccupancyGrid, Path
from nav_msgs.srv import GetMap, LoadMap
from support import built
from support.robot import Robot, between
from support.rounds import round_the_lab

from planeslam_ros import config
from planeslam_ros.cli.run import map_recording
from planeslam_ros.geometry import pose
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.outputs.round_schedule import MIN_ROUND_SECONDS, STILL_SECONDS
from planeslam_ros.results.store import load_map, load_notes
from planeslam_ros.sensors.messages import pose_of, stamp_of
from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.building import Building, Space
from planeslam_ros.simulation.motion_sensors import Wheels
from planeslam_ros.simulation.route import Route
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.simulation import Simulation

TRIP = round_the_lab(Laser(), seconds=12)
EVENTS = list(TRIP.events())


def first_message(robot, kind, topic):
    """As map_saver_cli takes it."""
    heard = []
    subscription = robot.node.create_subscription(kind, topic, heard.append, latched())
    robot.wait(lambda: heard)
    robot.node.destroy_subscription(subscription)
    return heard[0]


def by_name(robot, service, name):
    return robot.request(LoadMap, f"planeslam/{service}", LoadMap.Request(map_url=str(name)))


def in_map(event, trip=TRIP):
    """The true pose in a map that began with the trip."""
    return pose.inverse(trip.pose_at(next(trip.measurements()).stamp)) @ trip.pose_at(event[2].stamp)


def park_until_placed(robot, event, start):
    """The robot stands and sees the same, from this stamp on. Returns its first pose in map."""
    stamps = iter(start + np.arange(1, 10_000) / 10)

    def placed():
        robot.send(event[1], replace(event[2], stamp=float(next(stamps))))
        robot.spin(0.1)
        return [message for message in robot.poses if stamp_of(message) > start]

    return robot.wait(placed)[0]


@pytest.mark.thorough
def test_a_late_subscriber_gets_the_present_map_which_is_saved_and_loaded_by_name(tmp_path):
    with Robot(tmp_path) as robot:
        robot.start()
        robot.mount(TRIP.sensors)
        assert by_name(robot, "save_map_as", "too early").result == LoadMap.Response.RESULT_UNDEFINED_FAILURE
        robot.play(EVENTS[:5])
        early_grid, early_path = (
            first_message(robot, OccupancyGrid, "map"),
            first_message(robot, Path, "planeslam/path"),
        )
        sizes = robot.listen(MapMetaData, "map_metadata", latched())
        robot.play(EVENTS[5:])

        saved = by_name(robot, "save_map_as", "the lab")
        stored = load_map(robot.out / "the lab/map.db")
        assert (
            saved.result == 0 and len(stored.trajectory()) == len(EVENTS) and (robot.out / "the lab/map.yaml").exists()
        )
        assert set(load_notes(robot.out / "the lab/map.db")) == {"config.yaml", "report.json"}
        assert robot.request(GetMap, "dynamic_map", GetMap.Request()).map.data == saved.map.data != early_grid.data
        robot.wait(lambda: (sizes[-1].width, sizes[-1].height) == (saved.map.info.width, saved.map.info.height))
        robot.spin(STILL_SECONDS + 2 * MIN_ROUND_SECONDS)
        known = [np.count_nonzero(np.array(grid.data) >= 0) for grid in (early_grid, saved.map)]
        assert (
            np.count_nonzero(np.array(first_message(robot, OccupancyGrid, "map").data) >= 0)
            > 0.98 * known[1]
            > known[0]
        )
        assert len(first_message(robot, Path, "planeslam/path").poses) == len(stored.keyframes) > len(early_path.poses)

        refusals = [
            ("save_map_as", "the lab", LoadMap.Response.RESULT_UNDEFINED_FAILURE, "already holds results"),
            ("save_map_as", "map.ply", LoadMap.Response.RESULT_UNDEFINED_FAILURE, "the run's own files"),
            ("load_map", "nowhere", LoadMap.Response.RESULT_MAP_DOES_NOT_EXIST, "'nowhere' names no map"),
            ("load_map", "the lab/map.yaml", LoadMap.Response.RESULT_INVALID_MAP_DATA, "is not a planeslam map"),
        ]
        for service, name, result, reason in refusals:
            assert by_name(robot, service, name).result == result and reason in robot.logs()

        loaded = by_name(robot, "load_map", f"file://{robot.out}/the lab")
        assert loaded.result == 0 and np.equal(loaded.map.data, saved.map.data).mean() > 0.99
        assert len(load_map(robot.out / "before-load-1/map.db").trajectory()) == len(EVENTS)
        rough = built.pose_with_covariance(in_map(EVENTS[-1]) @ pose.planar(0.3, 0.2, 0.1), np.zeros((6, 6)))
        robot.publish("initialpose", PoseWithCovarianceStamped(pose=rough))
        placed = park_until_placed(robot, EVENTS[-1], EVENTS[-1][2].stamp + 0.1)
        assert pose_of(placed.pose.pose) == pytest.approx(in_map(EVENTS[-1]), abs=0.05)
        assert load_map(robot.out / "map.db").inherited == len(stored.keyframes) and "Traceback" not in robot.logs()


@pytest.mark.thorough
def test_an_initial_pose_stands_in_a_bare_corridor_and_the_diagnostics_call_it_uncertain(tmp_path):
    trip = Simulation(Building((Space(-40, -1, 40, 1),)), Route(((0, 0), (9, 0))), (Laser(max_range=5.0), Wheels()))
    map_recording(write_bag(trip, tmp_path / "bag"), tmp_path / "stored", config.load_settings())
    event = [event for event in trip.events() if event[1] is trip.sensors[0]][60]
    stored = {"map_file": str(tmp_path / "stored/map.db"), "localize": True}
    with Robot(tmp_path, initial_pose=[4.0, 0.3, 0.1], **stored) as robot:
        robot.start()
        robot.mount(trip.sensors[:1])
        placed = park_until_placed(robot, event, 100.0)
        assert pose_of(placed.pose.pose) == pytest.approx(pose.planar(4.0, 0.0, 0.0), abs=0.05)
        along, across = np.sqrt(placed.pose.covariance[[0, 7]])
        assert along >= 0.5 and across < 0.1
        robot.wait(lambda: "the position in map is uncertain" in robot.status["graph_optimizer"].message)
        assert robot.status["graph_optimizer"].level == DiagnosticStatus.WARN


@pytest.mark.thorough
def test_a_run_that_is_resumed_elsewhere_publishes_no_pose_until_it_knows_where(tmp_path):
    map_recording(write_bag(TRIP, tmp_path / "bag"), tmp_path / "out", config.load_settings())
    with Robot(tmp_path, resume=True) as robot:
        robot.start()
        robot.mount(TRIP.sensors)
        assert robot.told("graph_optimizer", "localised") == "False"
        robot.play(between(EVENTS, 3, 6), shift=500.0)
        robot.wait(lambda: robot.figure("graph_optimizer", "localised") == "True")
        robot.play(between(EVENTS, 6, 7), shift=500.0)
        robot.wait(lambda: robot.poses and stamp_of(robot.poses[-1]) == stamp_of(robot.odometry[-1]))
        origin = pose.inverse(TRIP.pose_at(EVENTS[0][2].stamp))
        for message in robot.poses:
            assert pose_of(message.pose.pose) == pytest.approx(origin @ TRIP.pose_at(stamp_of(message) - 500), abs=0.06)
        assert "uncertain" not in robot.logs()
