"""Telling a recording's format by its content. Each reader is imported only when it is needed."""

from pathlib import Path
from typing import TYPE_CHECKING

from planeslam_ros import text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.bags.files import bag_files
from planeslam_ros.recordings.folder import IMAGE_SUFFIXES
from planeslam_ros.recordings.recording import Recording, any_case, files_in, read_bytes
from planeslam_ros.recordings.refusals import HEAD_BYTES, file_refusal, topic_refusal
from planeslam_ros.sensors.presets import check_preset
from planeslam_ros.settings import Settings

if TYPE_CHECKING:
    from planeslam_ros.recordings.bags.bag import Bag

DEPTH_LIST = "depth.txt"
CLOUD_SUFFIXES = (".pcd", ".ply", ".bin", ".pts", ".xyz")
_CAPTURE_MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n")
_CARMEN_WORDS = frozenset({"PARAM", "ODOM", "FLASER", "ROBOTLASER1", "RAWLASER1", "SYNC"})
_LINES_SNIFFED = 200
_FRAME_FOLDERS = ("bag", "depth", "velodyne")
"""Where a simulated scene, TUM and KITTI keep the recording inside a sequence's folder."""
_STRAY_PARTS = ("odometry.csv", "camera_matrix.csv", "imu.csv", "rgb.mp4", "depth", "confidence")
_KNOWN = (
    "give a ROS bag, a TUM or Stray Scanner folder, a folder of depth PNGs or clouds, a CARMEN log or a Velodyne pcap"
)


def open_recording(path: Path | str, settings: Settings, notices: Notices) -> Recording:
    """The reader of whatever is at `path`."""
    path = locate(Path(path))
    if files := bag_files(path, notices):
        from planeslam_ros.recordings.bags.bag import Bag

        return open_bag(Bag(path, files, notices), settings, notices)
    recording = _open_folder(path, settings, notices) if path.is_dir() else _open_file(path, settings, notices)
    check_preset(settings.method, recording.sensors, settings.odometry.estimator)
    if _named_topics(settings):
        notices.warn("topics", f"{path} is no bag, so the topics that were named have no effect")
    return recording


def open_bag(bag: "Bag", settings: Settings, notices: Notices) -> Recording:
    """The reader of a bag. A topic that cannot be read is refused if it was named, and noted if it would be missed."""
    from planeslam_ros.recordings.bags.recording import BagRecording

    refused = [(topic.name, *refusal) for topic in bag.topics if (refusal := topic_refusal(topic.name, topic.type))]
    for name, _, cause in refused:
        if name.strip("/") in _named_topics(settings):
            raise PlaneslamError(f"{name} cannot be used: {cause}")
    recording = BagRecording(bag, settings, notices)
    check_preset(settings.method, recording.sensors, settings.odometry.estimator)
    missed = ((name, cause) for name, sensor, cause in refused if sensor not in recording.sensors)
    recording.notes.extend(f"{name} is passed over: {cause}" for name, cause in missed)
    return recording


def _named_topics(settings: Settings) -> set[str]:
    lists = (value for name, value in vars(settings.input).items() if name.endswith("_topic"))
    return {name.strip("/") for names in lists for name in names.replace(",", " ").split()}


def locate(path: Path) -> Path:
    """The recording that a user means, who may name the folder around it or a part of it."""
    try:
        if not path.exists():
            raise PlaneslamError(f"{path} does not exist")
        if not (path.is_dir() or path.is_file()):
            raise PlaneslamError(f"{path} is neither a file nor a folder; save the recording first")
        if _is_stray_folder(path):
            return path
        if path.resolve().name.lower() in _STRAY_PARTS and _is_stray_folder(path.resolve().parent):
            return path.resolve().parent
        if path.is_file():
            return path
        around = [path.resolve().parent] if path.resolve().name.lower() == "depth" else []
        for folder in (path, *around):
            if (listing := any_case(folder / DEPTH_LIST)).is_file():
                return listing
        inner = (any_case(path / name) for name in _FRAME_FOLDERS)
        return next((folder for folder in inner if folder.is_dir()), path)
    except OSError as error:
        raise PlaneslamError(f"cannot read {path}: {(error.strerror or '').lower()}") from None


def _is_stray_folder(path: Path) -> bool:
    """By the list of frames, and any other part that only the app writes."""
    others = ("camera_matrix.csv", "confidence", "rgb.mp4")
    return any_case(path / "odometry.csv").is_file() and any(any_case(path / name).exists() for name in others)


def _open_folder(folder: Path, settings: Settings, notices: Notices) -> Recording:
    from planeslam_ros.recordings import cloud_folder, depth_folder, stray

    if _is_stray_folder(folder):
        return stray.StrayFolder(folder, settings, notices)
    files = files_in(folder)
    groups = [[path for path in files if path.suffix.lower() == suffix] for suffix in CLOUD_SUFFIXES]
    clouds = max(groups, key=len)
    images = depth_folder.depth_images([path for path in files if path.suffix.lower() in IMAGE_SUFFIXES])
    if any(path.name.lower() in ("report.json", "map.db") for path in files):
        raise PlaneslamError(
            f"{folder} holds the results of a run; give the recording, or `planeslam export` its map.db"
        )
    if len(clouds) == 1 and not images:
        return _open_file(clouds[0], settings, notices)
    if len(clouds) > len(images):
        return cloud_folder.CloudFolder(folder, clouds, settings, notices)
    if images:
        return depth_folder.DepthFolder.of_images(folder, images, settings, notices)
    if any(path.suffix.lower() in IMAGE_SUFFIXES for path in files):
        raise PlaneslamError(f"the images in {folder} have 8-bit or colour pixels; depth needs one channel of 16 bits")
    raise PlaneslamError(f"{folder} holds no recording; {_KNOWN}")


def _open_file(path: Path, settings: Settings, notices: Notices) -> Recording:
    from planeslam_ros.recordings import capture, carmen, cloud_folder, depth_folder

    head = read_bytes(path, HEAD_BYTES)
    if not head:
        raise PlaneslamError(f"{path} is empty")
    if head.startswith(_CAPTURE_MAGICS) and path.suffix.lower() != ".txt":
        return capture.Capture(path, settings, notices)
    if head.startswith((b"\x89PNG", b"II*\0", b"MM\0*", b"P5")):
        return depth_folder.DepthFolder.of_images(path.parent, [path], settings, notices)
    if path.suffix.lower() not in CLOUD_SUFFIXES and (cause := file_refusal(head, path.suffix)):
        raise PlaneslamError(f"{path}: {cause}")
    if ".pts" in map(str.lower, path.suffixes):
        return cloud_folder.PtsLog(path, settings, notices)
    if head.startswith((b"ply", b"# .PCD", b"VERSION")) or path.suffix.lower() in CLOUD_SUFFIXES:
        return cloud_folder.CloudFolder(path.parent, [path], settings, notices)
    for _, (_, fields) in zip(range(_LINES_SNIFFED), text.read_rows(path), strict=False):
        if fields[0].upper() in _CARMEN_WORDS:
            return carmen.CarmenLog(path, settings, notices)
        if fields[-1].lower().endswith(IMAGE_SUFFIXES) and text.is_number(fields[0]):
            return depth_folder.DepthFolder.of_list(path, settings, notices)
    if path.name.lower() == DEPTH_LIST:
        raise PlaneslamError(f"{path} lists no images; its lines should be `stamp depth/name.png`")
    raise PlaneslamError(f"{path} is not a recording that is known; {_KNOWN}")
