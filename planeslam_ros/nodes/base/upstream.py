"""The one place that chooses between ROS's own packages, always preferred, and `fallback`."""

try:
    from tf2_ros import Buffer, TransformException
except ImportError:
    from planeslam_ros.nodes.base.fallback import Buffer, TransformException
try:
    from message_filters import SimpleFilter, TimeSynchronizer
except ImportError:
    from planeslam_ros.nodes.base.fallback import SimpleFilter, TimeSynchronizer
try:
    from sensor_msgs_py.point_cloud2 import create_cloud, dtype_from_fields
except ImportError:
    from planeslam_ros.nodes.base.fallback import create_cloud, dtype_from_fields

__all__ = [
    "Buffer",
    "SimpleFilter",
    "TimeSynchronizer",
    "TransformException",
    "create_cloud",
    "dtype_from_fields",
]
