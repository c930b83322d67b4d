"""Indoor SLAM from planes that knows which directions it cannot see."""

__version__ = "0.1.0"
