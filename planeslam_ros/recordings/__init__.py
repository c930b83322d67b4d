"""Readers that stream measurements from files."""

from planeslam_ros.recordings.formats import open_recording
from planeslam_ros.recordings.recording import Recording

__all__ = ["Recording", "open_recording"]
