"""`planeslam inspect`: what is in a recording, what a run would use, and what is wrong as far as reading shows."""

from argparse import Namespace
from contextlib import closing

import numpy as np

from planeslam_ros import config
from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import overrides
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings import Recording, open_recording
from planeslam_ros.recordings.bags.bag import Bag
from planeslam_ros.recordings.bags.deserialisation import TRANSFORMS
from planeslam_ros.recordings.bags.files import bag_files
from planeslam_ros.recordings.bags.survey import survey
from planeslam_ros.recordings.formats import locate, open_bag
from planeslam_ros.recordings.inspection import CLOCK_APART, Stream, read_through
from planeslam_ros.sensors.measurements import DepthImage, Measurement, Scan, Sweep, WheelSample
from planeslam_ros.sensors.mounts import setting_from_mount

_ROLES = {"info": "calibration", "colour": "colour image", "wheels": "wheel odometry"}
_AID_NAMES = {"imu": "the IMU", "wheels": "the wheels"}
_OTHERS_LISTED = 20


def inspect(options: Namespace) -> int:
    """Read the recording as a run would, without tracking. The exit code is 1 if a run could not start."""
    settings, notices = config.load_settings(options.config, overrides(options)), Notices()
    path = locate(options.input)
    if files := bag_files(path, notices):
        with closing(Bag(path, files, notices)) as bag:
            _list_topics(bag)
            try:
                streams = _list_streams(open_bag(bag, settings, notices))
            except PlaneslamError as error:
                _list_faults([*notices.lines(), f"a run cannot start: {error}"])
                return 1
    else:
        with open_recording(path, settings, notices) as recording:
            terminal.say(f"{recording.path}: {recording.kind}")
            streams = _list_streams(recording)
    _list_scope([stream.sensor for stream in streams], whole=not (settings.input.start or settings.input.duration))
    _list_faults(notices.lines())
    return 0


def _list_topics(bag: Bag) -> None:
    seconds = bag.end - bag.start
    verdicts = {
        source.topic: f"passed over: {source.flaw}" if source.flaw else _ROLES.get(source.sensor, source.sensor)
        for source in survey(bag)
    }
    verdicts |= {topic: "transforms" for topic in bag.topics if topic.type in TRANSFORMS}
    others = [topic for topic in bag.topics if topic not in verdicts]
    rows = [("topic", "type", "messages", "Hz", "")]
    for topic in [*verdicts, *others[:_OTHERS_LISTED]]:
        rate = f"{topic.count() / seconds:.1f}" if seconds > 0 and topic.count() > 1 else ""
        rows.append((topic.name, topic.type.rpartition("/")[2], f"{topic.count():,}", rate, verdicts.get(topic, "")))
    terminal.say(f"{bag.path}: {bag.kind}, {seconds:.1f} s", "", *terminal.table(rows))
    if len(others) > _OTHERS_LISTED:
        terminal.say(f"  and {len(others) - _OTHERS_LISTED} more of types that no sensor has")


def _list_streams(recording: Recording) -> list[Stream]:
    with terminal.progress(recording.frames) as advance:
        streams = read_through(recording, advance)
    rows = [("sensor", "samples", "Hz", "longest gap", "mount: x y z roll pitch yaw", "")]
    rows += [_stream_row(sensor, stream) for sensor, stream in streams.items()]
    terminal.say("", "A run would use:", *(f"  {line}" for line in recording.notes), "", *terminal.table(rows))
    return list(streams.values())


def _stream_row(sensor: str, stream: Stream) -> tuple[str, str, str, str, str, str]:
    first = stream.first
    place = () if isinstance(first, WheelSample) else setting_from_mount(first.base_from_sensor)
    mount = " ".join(f"{round(value, 3) + 0.0:g}" for value in place)
    return sensor, f"{stream.count:,}", f"{stream.rate:.1f}", f"{stream.longest_gap:.3f} s", mount, _describe(first)


def _describe(first: Measurement) -> str:
    if isinstance(first, DepthImage):
        camera, (height, width) = first.camera, first.depth.shape
        pinhole = ",".join(f"{value:.1f}" for value in (camera.fx, camera.fy, camera.cx, camera.cy))
        lens = " with distortion" if camera.distortion else ""
        return f"{width} by {height}, {first.units_per_metre:g} units a metre, intrinsics {pinhole}{lens}"
    if isinstance(first, Sweep):
        rings = "no rings" if first.rings is None else f"{len(np.unique(first.rings))} rings"
        return f"{len(first.points):,} points, {rings}, {'no times' if first.times is None else 'timed'}"
    if isinstance(first, Scan):
        return (
            f"{len(first.ranges)} beams over {np.degrees(abs(first.angle_increment) * len(first.ranges)):.0f} degrees"
        )
    return ""


def _list_scope(sensors: list[str], whole: bool) -> None:
    """What was looked at, and what needs tracking to show, of the sensors that there are."""
    part = "" if whole else ", in the part asked for"
    checked = ["that their messages can be read, and that no range frame is empty", "the frames' stamps and gaps"]
    unchecked = ["whether the mounts are right", "whether the view holds enough to track by"]
    if "depth" in sensors:
        checked.append("that the depth's unit is plausible")
        unchecked.append("whether the camera's calibration is right")
    if "lidar" in sensors or "laser" in sensors:
        unchecked.append("the timing of the beams")
    unchecked.append("parts of the robot in view")
    if "imu" in sensors:
        checked.append("the IMU's units")
    for aid in (aid for aid in _AID_NAMES if aid in sensors):
        checked.append(f"the clock of {_AID_NAMES[aid]}, to within {CLOCK_APART:g} s")
        unchecked.append(f"whether the motion of {_AID_NAMES[aid]} agrees with the range sensor's, and its delay")
    if sum(sensor not in _AID_NAMES for sensor in sensors) > 1:
        unchecked.append("whether the range sensors agree with each other, in place and in time")
    terminal.say("", f"Checked, of the sensors in this table{part}:", *(f"  {line}" for line in checked))
    terminal.say("", "Not checked, since only a run can show it:", *(f"  {line}" for line in unchecked))


def _list_faults(lines: list[str]) -> None:
    terminal.say("", "Wrong:" if lines else "Nothing is wrong in what was checked.", *(f"  {line}" for line in lines))
