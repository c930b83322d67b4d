from importlib.util import find_spec

import pytest


class _NeedsRos(pytest.Module):
    def collect(self):
        pytest.skip("needs rclpy and tf2_msgs: source a ROS 2, or run `make setup`")


def pytest_pycollect_makemodule(module_path, parent):
    ready = find_spec("rclpy") and find_spec("tf2_msgs")
    return None if ready else _NeedsRos.from_parent(parent, path=module_path)
