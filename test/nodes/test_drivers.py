"""From what a launch file starts to a pose, with real nodes and a stand-in for each driver. All data is simulated."""

import os

import pytest
from support.bench import CASES, Bench, assert_tracks
from support.installation import install
from tf2_msgs.msg import TFMessage

from planeslam_ros.nodes.bringup import launch_plan
from planeslam_ros.nodes.bringup.description import PACKAGE, ros_arguments

QUICK = ("vlp16-microstrain", "hokuyo-on-a-base")  # test_depth_robot.py runs a depth camera through the nodes


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.thorough) for name in CASES]
)
def test_a_launch_file_tracks_from_its_drivers_messages(tmp_path, name):
    case, prefix = CASES[name], install(tmp_path / "prefix")
    with Bench(tmp_path, case) as bench:
        host = launch_plan.Host(os.environ, lambda _: prefix, devices=tmp_path)
        plan = launch_plan.plan(case.file, case.arguments | {"output_dir": str(bench.out)}, host)
        bench.described = {process.name: process for process in plan.processes if process.package == PACKAGE}
        for process in plan.processes:
            if process.package != PACKAGE:
                bench.plug(process.name, [*process.arguments, *ros_arguments(process)])
        namespaced = bench.listen(TFMessage, "/robot2/tf")
        bench.start()
        assert_tracks(bench)

        own, other = (namespaced, bench.heard["/tf"]) if "namespace_tf" in case.arguments else (bench.heard["/tf"], [])
        links = {(link.header.frame_id, link.child_frame_id) for message in own for link in message.transforms}
        assert ("map", "odom") in links and not other
        assert len({child for parent, child in links if parent == "odom"}) == 1
