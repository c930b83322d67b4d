import numpy as np
from scipy.spatial.transform import Rotation
from support import ros_messages as ros

from planeslam_ros.config import load_settings
from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.sensors import mounts


def tree_of(*links):
    tree = mounts.TransformTree()
    tree.add(ros.transforms(*links))
    return tree


def find(sensor, frame, tree, overrides=None):
    notices = Notices()
    mount = mounts.find_mount(sensor, frame, load_settings(None, overrides), tree.lookup)
    if sensor == "depth":
        mounts.check_optical_axis(mount, frame, notices)
    return mount, notices.lines()


def test_a_lookup_goes_up_and_down_the_tree_whatever_the_slashes():
    tree = tree_of(("/root", "a", 1, 0, 0, 0, 0, np.pi / 2), ("root", "/b", 0, 2), ("b", "c", 0, 1), ("other", "d"))
    np.testing.assert_allclose(tree.lookup("/a", "c"), pose.planar(3, 1, -np.pi / 2), atol=1e-12)
    assert tree.lookup("a", "d") is None


def test_a_cycle_of_transforms_does_not_hang():
    assert tree_of(("a", "b"), ("b", "a"), ("c", "c")).lookup("a", "c") is None


def test_mount_settings_are_urdf_angles_both_ways():
    rng = np.random.default_rng(0)
    for values in [*rng.uniform(-3, 3, (30, 6)), np.array([0, 0, 0, 0.3, np.pi / 2, 0.5])]:
        mount = mounts.mount_from_setting(values)
        np.testing.assert_allclose(mount[:3, :3], Rotation.from_euler("xyz", values[3:]).as_matrix(), atol=1e-12)
        np.testing.assert_allclose(mounts.mount_from_setting(mounts.setting_from_mount(mount)), mount, atol=1e-9)


def test_a_setting_beats_the_transform():
    mount, _ = find("laser", "laser", tree_of(("base_link", "laser", 1)), {"laser.mount": "2 0 0 0 0 0"})
    assert mount[0, 3] == 2


def test_a_ned_frame_hangs_from_its_enu_twin():
    mount, _ = find("imu", "imu_link_ned", tree_of(("base_link", "imu_link", 1, 0, 0, 0, 0, np.pi / 2)))
    np.testing.assert_allclose(mount[:3, :3] @ [0, 1, -9.81], [1, 0, 9.81], atol=1e-12)


def test_a_camera_without_its_optical_rotation_is_warned_of():
    assert "optical rotation" in find("depth", "camera", tree_of(("base_link", "camera", 0.1)))[1][0]
    assert not find("depth", "camera", tree_of(("base_link", "camera", 0.1, 0, 0, *ros.OPTICAL)))[1]
