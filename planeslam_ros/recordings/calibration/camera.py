"""The camera that a calibration's entries describe. Nothing that looks like a part of its lens is left unread."""

import math
import re
from collections.abc import Collection

import numpy as np

from planeslam_ros import text
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.calibration.entries import Entry
from planeslam_ros.sensors.cameras import Calibration, check_lens_model, cropped_and_binned, lens
from planeslam_ros.sensors.measurements import Camera

DEPTH_CAMERA = re.compile(r"depth|(?<![a-z])(ir(?![a-z])|infra)")
"""In the name of a file, a camera or its topic."""

_PINHOLE = re.compile(r"(cam(era)?|intrinsics?)(matrix|mtx|mat|k)|(camera)?intrinsics?|k|mtx|fx")
_DISTORTION = re.compile(r"dist(ortion)?(coef+(icient)?s?|param(eter)?s|vec(tor)?)?|coef+s|d|kc")
_COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_LIKE_COEFFICIENTS = re.compile(r"dist(?!ance)|coef|radial|tangential|lens|prism|^[dk]\w?$")
_LIKE_ONE_COEFFICIENT = re.compile(r"distort|radial|tangential|(^|dist|cam|camera)([kdsp]\d|xi|tau[xy])$")
_STATISTIC = re.compile(r"std|err|sigma|uncert|^(fix|use|assume)")
_LENS_MODEL = re.compile(r"(dist(ortion)?|lens)(model|type)")
_ANY_MODEL = re.compile(r"(camera|projection)?(model|type|modeltype)")
_MAX_SKEW = 0.01  # of the focal length; more shifts the image's edge by over a pixel in a hundred
_MAX_TANGENTIAL = 1.0  # real lenses have a hundredth of that
_MEND = "mend it, or give --intrinsics"
_FOUR_WITHOUT_MODEL = (
    "four coefficients without a model are taken as k1 k2 p1 p2, which is wrong if cv2.fisheye found them; "
    "`distortion_model: plumb_bob` confirms it"
)


def camera_in(entries: list[Entry]) -> tuple[Calibration, str]:
    """The depth camera's calibration, and a warning if something had to be assumed."""
    pinhole, own = _choose_camera(entries)
    distortion, used = _distortion(own)
    has_model = _check_models(own, any(distortion))
    _refuse_unread(own, (pinhole, *used))
    camera = Camera(*_pinhole(pinhole, own), lens(distortion))
    around = [entry for entry in own if pinhole.parents[: len(entry.parents)] == entry.parents]
    calibration = Calibration(camera, *_size(around, camera))
    roi = [entry for entry in own if entry.parents[-1:] == ("roi",)]
    window = [_whole(roi, key) for key in ("xoffset", "yoffset", "width", "height")]
    calibration = cropped_and_binned(calibration, window, (_whole(around, "binningx"), _whole(around, "binningy")))
    is_unsure = len(distortion) == 4 and len(used) == 1 and any(distortion) and not has_model
    return calibration, _FOUR_WITHOUT_MODEL if is_unsure else ""


def _choose_camera(entries: list[Entry]) -> tuple[Entry, list[Entry]]:
    """The entry of the depth camera's pinhole, and all entries that are not another camera's."""
    cameras: dict[tuple[str, ...], Entry] = {}
    for entry in sorted(entries, key=lambda entry: (entry.key == "fx", "matrix" not in entry.key)):
        if _PINHOLE.fullmatch(entry.key) and (entry.key != "k" or len(entry.values) > 1):
            cameras.setdefault(entry.parents, _one(entries, (entry.key,), entry.parents) or entry)
    if not cameras:
        raise PlaneslamError("it has no camera_matrix, K, intrinsics or fx; name the matrix so, or give --intrinsics")
    scopes = {_scope(parents, cameras): entry for parents, entry in cameras.items()}
    meant = [scope for scope in scopes if DEPTH_CAMERA.search(_label(scope, entries))]
    meant = meant or [scope for scope in scopes if not scope] or list(scopes)
    if len(meant) > 1:
        names = " and ".join(".".join(scope)[:40] for scope in meant[:2])
        raise PlaneslamError(f"it has several cameras, such as {names}; keep only the depth camera, or name it depth")
    others = [scope for scope in scopes if meant[0][: len(scope)] != scope]
    own = [entry for entry in entries if not any(entry.parents[: len(scope)] == scope for scope in others)]
    return scopes[meant[0]], own


def _scope(parents: tuple[str, ...], cameras: Collection[tuple[str, ...]]) -> tuple[str, ...]:
    """The fewest leading keys that tell a camera from the others."""
    others = [other for other in cameras if other != parents]
    starts = (parents[:count] for count in range(len(parents)))
    return next((start for start in starts if all(other[: len(start)] != start for other in others)), parents)


def _label(scope: tuple[str, ...], entries: list[Entry]) -> str:
    named = (entry for entry in entries if entry.parents == scope and re.search(r"(topic|name)$", entry.key))
    return " ".join((*scope, *(value.lower() for entry in named for value in entry.values)))


def _one(entries: list[Entry], keys: Collection[str], parents: tuple[str, ...] | None = None) -> Entry | None:
    """The entry under any of these keys. Several must agree."""
    found = [entry for entry in entries if entry.key in keys and parents in (None, entry.parents) and any(entry.values)]
    for other in found[1:]:
        if np.trim_zeros(_numbers(other), "b") != np.trim_zeros(_numbers(found[0]), "b"):
            raise PlaneslamError(f"{found[0].name} and {other.name} are both given, and differ; keep one")
    return next(iter(found), None)


def _numbers(entry: Entry) -> list[float]:
    for value in entry.values:
        if not (text.is_number(value) and math.isfinite(float(value))):
            raise PlaneslamError(f"{entry.name} holds {value[:40]!r}, which is no usable number; {_MEND}")
    return list(map(float, entry.values))


def _number(entry: Entry) -> float:
    values = _numbers(entry)
    if len(values) != 1:
        raise PlaneslamError(f"{entry.name} has {len(values)} numbers in place of one; {_MEND}")
    return values[0]


def _pinhole(entry: Entry, own: list[Entry]) -> tuple[float, float, float, float]:
    """From a matrix by rows or, as Open3D and MATLAB write it, by columns; from Kalibr's list; or from four keys."""
    values = _numbers(entry)
    if entry.key == "fx":
        parts = [_one(own, keys, entry.parents) for keys in (("fx",), ("fy",), ("cx", "ppx"), ("cy", "ppy"))]
        values = [_number(part) for part in parts if part]
        if len(values) != len(parts):
            raise PlaneslamError(f"{entry.name} needs fy, cx and cy beside it; {_MEND}")
    if len(values) == 4:
        return values[0], values[1], values[2], values[3]
    if len(values) != 9:
        raise PlaneslamError(f"{entry.name} has {len(values)} numbers, not 3 by 3 or fx fy cx cy; {_MEND}")
    matrix = np.reshape(values, (3, 3))
    (fx, skew, cx), (zero, fy, cy), last_row = (matrix.T if matrix[2, :2].any() else matrix).tolist()
    if fx and (zero or last_row != [0, 0, 1] or abs(skew) > _MAX_SKEW * abs(fx)):
        raise PlaneslamError(f"{entry.name} is not of the form `fx 0 cx, 0 fy cy, 0 0 1`; {_MEND}")
    return fx, fy, cx, cy


def _distortion(own: list[Entry]) -> tuple[list[float], list[Entry]]:
    """The coefficients in OpenCV's order, from a list or from a key each, and the entries that gave them."""
    for entry in own:
        if entry.values == ("",) and (_DISTORTION.fullmatch(entry.key) or entry.key in _COEFFICIENTS):
            raise PlaneslamError(f"{entry.name} has no value; give it, or remove the key")
    lists = [entry for entry in own if _DISTORTION.fullmatch(entry.key) and len(entry.values) > 1]
    if listed := _one(lists, {entry.key for entry in lists}):
        values = _numbers(listed)
        if any(values) and (len(values) in (3, 6, 7) or any(abs(value) >= _MAX_TANGENTIAL for value in values[2:4])):
            raise PlaneslamError(f"{listed.name} is not `k1 k2 p1 p2 [k3 [k4 k5 k6]]` with decimal points; {_MEND}")
        return values, lists
    singles = [entry for entry in own if entry.key in _COEFFICIENTS and len(entry.values) == 1]
    found = (_one(singles, (key,)) for key in _COEFFICIENTS)
    values = [_number(entry) if entry else 0.0 for entry in found]
    return values if any(values[5:]) else values[:5], singles


def _check_models(own: list[Entry], is_distorted: bool) -> bool:
    """Refuse a model that is not the pinhole's, and tell whether the lens's is named."""
    for entry in own:
        value = " ".join(entry.values)
        if "fisheye" in entry.key and value.lower() not in ("0", "false", "no", "off", ""):
            check_lens_model("fisheye", is_distorted)
        elif _LENS_MODEL.fullmatch(entry.key) or (entry.key == "model" and "dist" in "".join(entry.parents)):
            check_lens_model(value, is_distorted)
        elif _ANY_MODEL.fullmatch(entry.key):  # this may as well be the name of a product
            check_lens_model(value, is_distorted=False)
    return any(_LENS_MODEL.fullmatch(entry.key) for entry in own)


def _refuse_unread(own: list[Entry], used: Collection[Entry]) -> None:
    for entry in own:
        if entry in used or _PINHOLE.fullmatch(entry.key) or _STATISTIC.search(entry.key):
            continue
        is_list = len(entry.values) > 1
        pattern = _LIKE_COEFFICIENTS if is_list else _LIKE_ONE_COEFFICIENT
        is_like = pattern.search(entry.key) or (not is_list and _DISTORTION.fullmatch(entry.key))
        is_under = any(re.search(r"distort|coef|^dist$", parent) for parent in entry.parents)
        if (is_like or is_under) and not _LENS_MODEL.fullmatch(entry.key) and _has_numbers(entry):
            raise PlaneslamError(
                f"{entry.name} looks like lens distortion, in a form that is not known; "
                "write `distortion_coefficients: [k1, k2, p1, p2, k3]` in its place, or remove it"
            )


def _has_numbers(entry: Entry) -> bool:
    """Other than zero, however they are spelled."""
    return any(re.search(r"(?<![a-zA-Z_\d])[0.]*[1-9]", value) for value in entry.values)


def _whole(entries: list[Entry], *keys: str) -> int:
    """A count of pixels; zero if it is not given."""
    entry = _one(entries, keys)
    value = _number(entry) if entry else 0.0
    if entry and not (0 <= value < 1e6 and value.is_integer()):
        raise PlaneslamError(f"{entry.name} is {value:g}, which is no count of pixels; {_MEND}")
    return int(value)


def _size(entries: list[Entry], camera: Camera) -> tuple[int, int]:
    """The images' width and height. A pair may be either way round, which the principal point tells."""
    pair = _one([entry for entry in entries if len(entry.values) == 2], ("resolution", "imagesize", "dim"))
    if pair is not None:
        width, height = sorted((round(value) for value in _numbers(pair)), reverse=camera.cx >= camera.cy)
        return width, height
    width, height = (_whole(entries, "image" + side) or _whole(entries, side) for side in ("width", "height"))
    if bool(width) != bool(height):
        raise PlaneslamError(f"it gives only one of the images' width and height; {_MEND}")
    return width, height
