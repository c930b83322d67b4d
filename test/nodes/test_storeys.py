"""The real back end's node, with the test in odometry's place. All data is simulated."""

import array

import numpy as np
import pytest
from nav_msgs.msg import MapMetaData, OccupancyGrid
from nav_msgs.srv import GetMap, LoadMap
from rclpy.serialization import deserialize_message
from std_msgs.msg import Float64MultiArray, MultiArrayDimension, MultiArrayLayout, UInt8MultiArray, UInt32
from support import towers
from support.robot import Robot
from visualization_msgs.msg import MarkerArray

from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.transport import handover, wire
from planeslam_ros.odometry import record
from planeslam_ros.odometry.outputs import FilterPose


@pytest.mark.thorough
def test_the_map_follows_the_robot_from_storey_to_storey_and_all_their_files_are_archived(tmp_path):
    keyframes = towers.lifted(-3.0).keyframes
    with Robot(tmp_path, **{"loops.enabled": False}) as robot:
        robot.start("graph_optimizer")
        receipts = robot.listen(UInt32, handover.RECEIPTS)
        grids, sizes = (
            robot.listen(OccupancyGrid, "map", latched()),
            robot.listen(MapMetaData, "map_metadata", latched()),
        )
        rooms = robot.listen(MarkerArray, "planeslam/rooms", latched())

        def hand_over(number, encoded):
            layout = MultiArrayLayout(dim=[MultiArrayDimension(label=str(number))])
            robot.publish(handover.RECORDS, UInt8MultiArray(layout=layout, data=array.array("B", encoded)))
            robot.wait(lambda: receipts and receipts[-1].data == number)

        def stand_at(keyframe, storey, room, floor, width):
            place = keyframe.odom_from_base
            frame = FilterPose(0, keyframes[-1].stamp + 1, place, place, np.zeros((6, 6)))
            robot.publish(
                wire.FILTER_POSE, deserialize_message(wire.filter_pose_message(frame, "odom"), Float64MultiArray)
            )
            robot.wait(lambda: [robot.figure("graph_optimizer", key) for key in ("storey", "room")] == [storey, room])
            robot.wait(
                lambda: all(heard and abs(info(heard).origin.position.z - floor) < 0.01 for heard in (grids, sizes))
            )
            for each in (info(grids), info(sizes), robot.request(GetMap, "dynamic_map", GetMap.Request()).map.info):
                assert (each.origin.position.z, each.height * each.resolution) == pytest.approx(
                    (floor, width + 0.9), abs=0.15
                )

        def info(heard):
            return getattr(heard[-1], "info", heard[-1])

        for keyframe in keyframes:
            hand_over(keyframe.number, record.encode(keyframe))
        stand_at(keyframes[-1], "0", "room 0", -3.0, 8.0)
        stand_at(keyframes[10], "between", "unknown", -3.0, 8.0)  # in the lift, and nearer to the upper storey
        stand_at(keyframes[2], "1", "room 1", 0.0, 4.0)
        heights = robot.wait(
            lambda: {m.ns: m.points[0].z for m in rooms[-1].markers if m.ns in ("current", "outlines")}
        )
        assert heights == pytest.approx({"current": 0.0, "outlines": -3.0})

        refused = robot.request(LoadMap, "planeslam/save_map_as", LoadMap.Request(map_url="storey_1.pgm"))
        assert refused.result != 0 and "the run's own files" in robot.logs()
        hand_over(len(keyframes), handover.NEW_MAP)
        assert not list(robot.out.glob("storey*"))
        assert len(list(robot.out.glob("before-reset-1/storey_?.*"))) == 6 and "Traceback" not in robot.logs()
