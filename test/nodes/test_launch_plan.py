"""What each launch file starts, given its arguments and a params_file. None of it needs `launch`."""

import json
import subprocess
from pathlib import Path
from unittest import mock

import pytest
import rclpy
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.parameter import Parameter
from support.installation import install, section, write
from support.robot import Robot, end

from planeslam_ros import config
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.bringup import launch_plan, params_file
from planeslam_ros.nodes.bringup.description import Process, ros_arguments
from planeslam_ros.nodes.bringup.launch_arguments import TABLES
from planeslam_ros.nodes.bringup.replay import command

ROOT = Path(__file__).parents[2]
IMU = "microstrain_inertial_driver_node"


class Planned(dict):
    """The processes by name; of the static transforms, each child's parent."""

    def __init__(self, plan):
        super().__init__({process.name: process for process in plan.processes})
        self.plan, self.warnings = plan, "\n".join(plan.warnings)
        links = (process.arguments for process in plan.processes if process.package == "tf2_ros")
        self.parents = {line[-1]: line[-3] for line in links}


@pytest.fixture
def planned(tmp_path):
    prefix = install(tmp_path / "prefix")

    def plan(file, params=None, without=(), pushed="", **arguments):
        if params is not None:
            arguments["params_file"] = str(write(tmp_path / "params.yaml", params))
        host = launch_plan.Host({}, lambda name: None if name in without else prefix, pushed, tmp_path / "dev")
        return Planned(launch_plan.plan(file, {"output_dir": str(tmp_path / "out"), **arguments}, host))

    return plan


def test_every_launch_file_has_its_arguments_and_all_are_documented():
    assert {path.name for path in (ROOT / "launch").glob("*.py")} == {f"{name}.launch.py" for name in TABLES}
    page = (ROOT / "docs/robot.md").read_text()
    assert [name for table in TABLES.values() for name in table if f"`{name}" not in page] == []


@pytest.mark.parametrize("file", ["slam", "laser", "kinect2", "xtion", "vlp16"])
def test_publish_tf_is_passed_only_when_given(planned, file):
    assert "publish_tf" not in planned(file)["odometry"].parameters
    assert planned(file, publish_tf="True")["odometry"].parameters["publish_tf"] is True


def test_an_initial_pose_reaches_the_back_end(planned):
    nodes = planned("laser", map="office.db", localize="true", initial_pose="1 -2.5 0.3")
    assert nodes["graph_optimizer"].parameters["initial_pose"] == [1.0, -2.5, 0.3]


@pytest.mark.parametrize(
    ("arguments", "line"),
    [
        ({"imu": "xsens"}, "imu must be um7, microstrain, other or none, not 'xsens'"),
        ({"method": "icp"}, "method must be auto, direct-depth"),
        ({"mount": "0 0 1"}, "mount must be 'x y z roll pitch yaw' in metres and radians, or urdf"),
        ({"initial_pose": "1 2 nan"}, "initial_pose must be 'x y yaw'"),
        ({"map": "depot.yaml"}, "map depot.yaml is a grid for nav2's map_server"),
        ({"scan_topic": "my scan"}, "scan_topic must be words"),
        ({"namespace": "robot-2"}, "namespace must be words"),
        ({"wheels": "maybe"}, "wheels must be true or false"),
        ({"params_file": "/nowhere.yaml"}, "params_file /nowhere.yaml does not exist"),
        ({"params_file": "/"}, "cannot be read"),
        ({"params": "a: [1,\n"}, "line 2: .*write it as YAML"),
        ({"params": "map: {resolution: 0.1}"}, "map.resolution is under no node's ros__parameters"),
        ({"params": "a: {ros__parameters: {b: [[1]]}}"}, "line 1: ROS takes only a word or a number here"),
        ({"params": "a: &a {b: *a}"}, "write it as YAML"),
    ],
)
def test_a_wrong_argument_is_named_in_one_line(planned, arguments, line):
    with pytest.raises(PlaneslamError, match=line) as caught:
        planned("laser", **arguments)
    assert "\n" not in str(caught.value)


def test_arguments_override_every_section_of_a_params_file(planned):
    params = section("/**", method="e-slam", frames={"odom": "a"})
    params += section("odometry", method="e-slam", frames={"base": "b", "odom": "c"}, imu={"enabled": False})
    nodes = planned("laser", params, method="auto", base_frame="base_footprint", imu="other")
    expected = {"output_dir": mock.ANY, "method": "auto", "frames.base": "base_footprint", "frames.odom": "c"}
    assert nodes["odometry"].parameters == expected
    assert nodes["imu_fusion"].parameters == expected | {"frames.odom": "a"}


def test_an_arguments_default_overrides_nothing(planned):
    assert planned("laser", section("/**", wheels={"enabled": False}))["odometry"].parameters["wheels.enabled"] is False


def test_another_method_is_not_undone_by_a_file_that_spells_out_its_own(planned):
    def settings(method):
        return config.values(config.load_settings(None, {"method": method, "odometry.window": 7}))

    written = {name: value for name, value in settings("e-slam").items() if value != ()}
    given = planned("slam", section("/odometry", **written), sensors="depth,imu,wheels", method="imu-planes")
    passed = {name: value for name, value in given["odometry"].parameters.items() if name != "output_dir"}
    assert config.values(config.load_settings(None, passed)) == settings("imu-planes")


@pytest.mark.parametrize(
    ("name", "applies"),
    [
        *((name, True) for name in ("/**", "/**/odometry", "/a/b/odometry", "a/b/odometry", "/*/b/*", "/a/**")),
        *((name, False) for name in ("/*", "/*/odometry", "odometry", "/a/odometry", "/**/odom")),
    ],
)
def test_sections_are_matched_as_in_ros(tmp_path, name, applies):
    file = params_file.ParamsFile(str(write(tmp_path / "params.yaml", section(name, colour=True))))
    assert file.of("/a/b/odometry") == ({"colour": True} if applies else {})


def test_values_get_the_types_that_ros_gives_them(tmp_path):
    values = ("1e-3", "'7'", "1:30", "010", "0x10", "off", "[1.5, -.inf]", "1_000", "5.0", "192.168.0.1")
    lines = "".join(f"      value{number}: {value}\n" for number, value in enumerate(values))
    path = write(tmp_path / "params.yaml", f"robot:\n  test:\n    ros__parameters:\n{lines}")
    with Robot(tmp_path) as robot:
        options = {"context": robot.node.context, "automatically_declare_parameters_from_overrides": True}
        node = rclpy.create_node(
            "test", namespace="robot", cli_args=["--ros-args", "--params-file", str(path)], **options
        )
        robot.callback(node.destroy_node)
        ours = params_file.ParamsFile(str(path)).of("/robot/test")
        assert len(ours) == 10
        assert repr(ours) == repr({name: node.get_parameter(name).value for name in ours})


def test_a_file_for_other_nodes_or_another_namespace_is_warned_of(planned):
    assert "are for other nodes" in planned("laser", section("amcl", alpha1=0.2)).warnings
    astray = planned("laser", section("/**", colour=False) + section("odometry", method="auto"), namespace="r")
    assert "/odometry is not applied, since the nodes are in /r" in astray.warnings
    assert not planned("laser", (ROOT / "config/robot.yaml").read_text()).warnings


def test_our_publish_tf_is_not_the_kinects(planned):
    nodes = planned("kinect2", section("/**", publish_tf=False, fps_limit=15.0))
    assert nodes["odometry"].parameters["publish_tf"] is False
    assert nodes["kinect2_bridge_node"].parameters == {"base_name_tf": "kinect2", "publish_tf": True, "fps_limit": 15.0}
    named = planned("kinect2", section("kinect2_bridge_node", publish_tf=False))
    assert named["kinect2_bridge_node"].parameters["publish_tf"] is False


def test_a_mount_follows_the_frames_names_wherever_they_are_set(planned, tmp_path):
    params = section("/**", frames={"base": "chassis"}) + section("urg_node", laser_frame_id="base_scan")
    assert planned("laser", params).parents == {"base_scan": "chassis"}
    settings = str(write(tmp_path / "settings.yaml", "frames: {base: body}"))
    assert planned("vlp16", config=settings).parents == {"velodyne": "body"}
    assert planned("laser", mount="urdf").parents == planned("laser", driver="false").parents == {}
    assert set(planned("laser", part="mapping")) == {"graph_optimizer"}


@pytest.mark.parametrize("key", ["microstrain_inertial_driver", IMU])
def test_the_microstrain_has_its_vendors_name_and_reads_either_section(planned, key):
    imu = planned("vlp16", section(key, imu_data_rate=200), imu="microstrain")[IMU]
    assert (imu.node_name, imu.parameters["imu_data_rate"]) == ("microstrain_inertial_driver", 200)


def test_the_hokuyo_and_the_microstrain_never_share_a_port(planned, tmp_path):
    def ports(params=None):
        nodes = planned("laser", params, imu="microstrain")
        names = nodes["urg_node_driver"].parameters["serial_port"], nodes[IMU].parameters["port"]
        return [Path(name).name for name in names]

    assert ports() == ["ttyACM0", "microstrain_main"]
    first, second = (write(tmp_path / f"dev/ttyACM{number}", "") for number in range(2))
    assert ports() == ["ttyACM0", "microstrain_main"]
    assert ports(section("urg_node", ip_address="192.0.2.1"))[1] == "ttyACM0"
    (tmp_path / "dev/microstrain_main").symlink_to(first)
    with pytest.raises(PlaneslamError, match="urg_node and microstrain_inertial_driver would both open"):
        ports()
    (tmp_path / "dev/serial/by-id").mkdir(parents=True)
    (tmp_path / "dev/serial/by-id/usb-Hokuyo_URG-if00").symlink_to(second)
    assert ports() == ["usb-Hokuyo_URG-if00", "microstrain_main"]


def test_a_missing_driver_is_left_out_with_all_that_it_needs(planned):
    nodes = planned("xtion", without=["umx_driver"], imu="um7")
    assert "um7_driver" not in nodes and "imu_fusion" in nodes
    assert "umx_driver is not installed" in nodes.warnings and "serial-ros2" in nodes.warnings


def test_namespace_tf_moves_every_process_to_one_tree(planned):
    arguments = {"namespace": "robot2", "imu": "um7", "rviz": "true"}
    processes = planned("xtion", namespace_tf="true", **arguments).plan.processes
    assert {"rviz2", "tf2_ros", "openni2_camera", "planeslam_ros"} < {process.package for process in processes}
    trees = {(process.remappings["/tf"], process.remappings["/tf_static"]) for process in processes}
    assert trees == {("/robot2/tf", "/robot2/tf_static")}
    assert not any("/tf" in process.remappings for process in planned("xtion", **arguments).plan.processes)


@pytest.mark.parametrize(
    ("given", "full"), [("", "/fleet/r2"), ("r2", "/fleet/r2"), ("a", "/fleet/r2/a"), ("/b", "/b")]
)
def test_a_namespace_that_the_parent_has_pushed_counts_once(planned, given, full):
    assert planned("slam", pushed="/fleet/r2", namespace=given)["odometry"].namespace == full


def dump(robot, name):
    """As `ros2 param dump` writes it, which test_launch.py runs itself."""
    names = robot.request(ListParameters, f"{name}/list_parameters", ListParameters.Request()).result.names
    values = robot.request(GetParameters, f"{name}/get_parameters", GetParameters.Request(names=names)).values
    fields = {Parameter.Type.BOOL: "bool", Parameter.Type.INTEGER: "integer", Parameter.Type.DOUBLE: "double"}
    fields |= {Parameter.Type.STRING: "string", Parameter.Type.DOUBLE_ARRAY: "double_array"}
    found = {
        key: getattr(value, f"{fields[Parameter.Type(value.type)]}_value") if value.type else None
        for key, value in zip(names, values, strict=True)
    }
    return {key: value.tolist() if hasattr(value, "tolist") else value for key, value in found.items()}


@pytest.mark.thorough
def test_a_dump_starts_a_node_the_same_way_again_but_in_a_new_folder(planned, tmp_path):
    name = "graph_optimizer"
    with Robot(tmp_path, **{"laser.mount": "0.2 0 0.35 0 0 0", "map.resolution": 0.1}) as robot:
        robot.start(name)
        dumped = dump(robot, name)
        assert dumped["depth.mount"] is None and dumped["resume"]
        assert robot.interrupt() == {name: 0}

        params, out = section(f"/{name}", **dumped), str(tmp_path / "again")
        robot.described[name] = planned("slam", params, sensors="laser", output_dir=out)[name]
        robot.start(name)
        assert dump(robot, name) == dumped | {"output_dir": out}
        assert robot.interrupt() == {name: 0}

        robot.spin(0.1)
        del robot.status[name]
        by_hand = [*command(Process(name, {})), "--params-file", str(tmp_path / "params.yaml")]
        robot.running[name] = subprocess.Popen(by_hand)
        robot.callback(end, robot.running[name])
        robot.wait(lambda: name in robot.status)
        assert dump(robot, name) == dumped
    write(tmp_path / "out/map.db", "")
    with pytest.raises(PlaneslamError, match="already holds results"):
        planned("slam", params, sensors="laser")


@pytest.mark.parametrize(
    ("file", "arguments", "expected"),
    [
        ("kinect2", {}, "kinect2/sd/image_ir_rect"),
        ("kinect2", {"depth_topic": "kinect2/qhd/image_depth_rect"}, "kinect2/qhd/image_mono_rect"),
        ("xtion", {}, "camera/rgb/image_raw"),
        ("slam", {"depth_topic": "/camera/camera/depth/image_rect_raw"}, "/camera/camera/infra1/image_rect_raw"),
        ("slam", {"depth_topic": "cam/aligned_depth_to_color/image_raw/compressedDepth"}, "cam/color/image_raw"),
        ("kinect2", {"texture_topic": "mine"}, "mine"),
        ("slam", {"depth_topic": "unheard_of"}, None),
    ],
)
def test_a_cameras_texture_is_found_beside_its_depth(planned, file, arguments, expected):
    assert planned(file, **arguments)["depth_frontend"].remappings.get("texture/image") == expected


def test_texture_can_be_left_out(planned):
    assert planned("kinect2", texture="false")["depth_frontend"].parameters["depth.texture"] is False


def test_one_process_holds_our_nodes_with_all_their_arguments_and_leaves_the_drivers_apart(planned):
    given = {"namespace": "robot2", "namespace_tf": "true", "imu": "um7", "scan_topic": "front"}
    apart, joined = planned("laser", **given), planned("laser", one_process="true", **given)
    ours = [process for process in apart.values() if process.package == "planeslam_ros"]
    assert list(map(json.loads, joined["together"].arguments)) == [[node.name, *ros_arguments(node)] for node in ours]
    assert joined.plan.processes[1:] == apart.plan.processes[len(ours) :]
