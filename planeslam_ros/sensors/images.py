"""The pixels of Image and CompressedImage messages, and of image files."""

import io
import re
import struct
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Bytes

COLOUR_AGE = 0.07
"""Seconds by which a colour image may differ from the depth that it colours: a frame at 15 Hz."""
DEPTH_ENCODINGS = {"16UC1": "u2", "mono16": "u2", "16SC1": "i2", "32FC1": "f4", "64FC1": "f8"}
_COLOUR_CHANNELS = {
    "rgb8": (3, [0, 1, 2]),
    "rgba8": (4, [0, 1, 2]),
    "bgr8": (3, [2, 1, 0]),
    "bgra8": (4, [2, 1, 0]),
    "8UC3": (3, [2, 1, 0]),
    "mono8": (1, [0, 0, 0]),
    "8UC1": (1, [0, 0, 0]),
}
_LUMA_CHANNELS = {"yuv422": 1, "uyvy": 1, "yuv422_yuy2": 0, "yuyv": 0}
_DEPTH_HEADER = struct.Struct("<iff")
"""What compressedDepth puts first: a zero, then A and B of the inverse depth q = A / z + B."""
_FILE_SIGNATURES = (b"\x89PNG", b"II*\0", b"MM\0*", b"\xff\xd8\xff")
_VIDEO = re.compile(r"h\.?26[45]|hevc|\bavc|\bav1|vp[89]|theora|ffmpeg|mpeg", re.IGNORECASE)


def depth_pixels(message: Any) -> NDArray[Any]:
    """(H, W) native uint16 or float32, without a copy where the message is laid out so."""
    if hasattr(message, "format"):
        return _compressed_depth(message.format, memoryview(message.data))
    if message.encoding not in DEPTH_ENCODINGS:
        raise PlaneslamError(
            f"an image of encoding {message.encoding[:30]!r} is not depth; give a 16UC1 or 32FC1 topic"
        )
    kind = np.dtype(("<", ">")[bool(message.is_bigendian)] + DEPTH_ENCODINGS[message.encoding])
    return _native(_raw(message, kind, 1)[:, :, 0])


def decode_colour(message: Any) -> Bytes:
    """(H, W, 3) RGB."""
    if hasattr(message, "format"):
        return _unpack(memoryview(message.data), "a colour image", "RGB")
    if message.encoding not in _COLOUR_CHANNELS:
        raise PlaneslamError(f"colour of encoding {message.encoding[:30]!r} is not read; give an rgb8 or bgr8 topic")
    channels, order = _COLOUR_CHANNELS[message.encoding]
    return np.ascontiguousarray(_raw(message, np.dtype(np.uint8), channels)[:, :, order])


def picture_pixels(message: Any) -> NDArray[Any]:
    """(H, W) or (H, W, 3) uint8 or native uint16, in any order of colours. A Bayer mosaic passes for grey."""
    if hasattr(message, "format"):
        return picture_file(memoryview(message.data), "an image")
    encoding, byte = message.encoding, np.dtype(np.uint8)
    if encoding in _COLOUR_CHANNELS:
        pixels = _raw(message, byte, _COLOUR_CHANNELS[encoding][0])
        return pixels[:, :, 0] if pixels.shape[2] == 1 else pixels[:, :, :3]
    if encoding in _LUMA_CHANNELS:
        return _raw(message, byte, 2)[:, :, _LUMA_CHANNELS[encoding]]
    if re.fullmatch(r"bayer_[rgb]{4}8", encoding):
        return _raw(message, byte, 1)[:, :, 0]
    if encoding not in DEPTH_ENCODINGS:
        raise PlaneslamError(f"texture of encoding {encoding[:30]!r} is not read; give a mono8, mono16 or rgb8 topic")
    return _sixteen_bits(depth_pixels(message))


def picture_file(content: memoryview | bytes, name: str) -> NDArray[Any]:
    """The (H, W) grey levels in the bytes of an image file, with 16 bits if it has them."""
    pixels = _unpack(content, name, "L", keep_deep=True)
    return pixels if pixels.dtype == np.uint8 else _sixteen_bits(_native(pixels))


def _sixteen_bits(pixels: NDArray[Any]) -> NDArray[Any]:
    """Floats are taken as counts, as libfreenect2 gives them, unless all are at most 1."""
    if pixels.dtype == np.uint16:
        return pixels
    counts = np.nan_to_num(pixels).clip(0, 65535)
    return (counts * 65535 if counts.max() <= 1 else counts).astype(np.uint16)


def video_refusal(form: str) -> PlaneslamError | None:
    """The error for depth in a CompressedImage of this format, if that is a video codec's."""
    codec = _VIDEO.search(form)
    remedy = "record the raw or the compressedDepth topic"
    return PlaneslamError(f"depth that is coded as {codec[0]} video is not read; {remedy}") if codec else None


def depth_file(content: memoryview | bytes, name: str) -> NDArray[Any]:
    """The depth in the bytes of a PNG, TIFF or PGM file."""
    pixels = _unpack(content, name)
    if pixels.ndim != 2 or pixels.itemsize == 1:
        raise PlaneslamError(f"{name} has 8-bit or colour pixels; depth needs one channel of 16 bits")
    return _native(pixels)


def depth_array(content: bytes, name: str) -> NDArray[Any]:
    """The depth in the bytes of NumPy's .npy file. Its header is checked against its size before memory is taken."""
    stream = io.BytesIO(content)
    try:
        np.lib.format.read_magic(stream)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (height, width), by_column, kind = np.lib.format.read_array_header_1_0(stream)
        pixels = np.frombuffer(content, kind, offset=stream.tell())
        pixels = pixels.reshape(width, height).T if by_column else pixels.reshape(height, width)
    except Exception as error:  # the header is Python's syntax, whose parser raises many kinds for damaged text
        raise PlaneslamError(f"{name} is damaged, or is no .npy file of rows and columns") from error
    if kind.str[1:] not in DEPTH_ENCODINGS.values() or not pixels.size:
        raise PlaneslamError(f"{name} holds no depth; that needs 16-bit integers or floats")
    limits.IMAGE.check(pixels.size, name)
    return _native(pixels)


def grey_file(content: bytes, name: str) -> Bytes:
    """The (H, W) grey levels in the bytes of an image file."""
    return _unpack(content, name, "L")


def _raw(message: Any, kind: np.dtype[Any], channels: int) -> NDArray[Any]:
    height, width, size = message.height, message.width, len(message.data)
    limits.IMAGE.check(height * width, f"an image of {width} by {height}")
    row = width * channels * kind.itemsize
    step = row if size == height * row else message.step  # some publishers count the step in pixels, or leave it 0
    if height * width == 0 or step < row or not (height - 1) * step + row <= size <= height * step:
        raise PlaneslamError(f"{size} bytes do not make a {message.encoding} image of {width} by {height}")
    return np.ndarray((height, width, channels), kind, message.data, 0, (step, channels * kind.itemsize, kind.itemsize))


def _native(pixels: NDArray[Any]) -> NDArray[Any]:
    if pixels.dtype.kind == "i":
        pixels = np.clip(pixels.astype(np.int32), 0, 65535)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.require(pixels, np.float32 if pixels.dtype.kind == "f" else np.uint16, ["C", "A"])


def _compressed_depth(form: str, data: memoryview) -> NDArray[Any]:
    if refusal := video_refusal(form):
        raise refusal
    if bytes(data[:4]).startswith(_FILE_SIGNATURES):  # no header: the Kinect v2 bridge, or the plain transport
        return depth_file(data, "a compressed image")
    payload = data[_DEPTH_HEADER.size :]
    if "rvl" in form:
        from planeslam_ros.sensors.rvl import decode_rvl

        pixels = decode_rvl(payload)
    else:
        pixels = depth_file(payload, "a compressedDepth image")
    if not form.startswith("32FC1"):
        return pixels
    _, scale, offset = _DEPTH_HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(pixels > 0, np.float32(scale) / (pixels.astype(np.float32) - offset), np.float32("nan"))


def _unpack(content: memoryview | bytes, name: str, mode: str = "", keep_deep: bool = False) -> NDArray[Any]:
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(io.BytesIO(content), formats=("PNG", "TIFF", "JPEG", "PPM")) as image:
                limits.IMAGE.check(image.width * image.height, name)
                is_kept = not mode or (keep_deep and image.mode.startswith(("I", "F")))
                return np.asarray(image if is_kept else image.convert(mode))
    except PlaneslamError:
        raise
    except Image.DecompressionBombError:
        raise limits.IMAGE.refusal(name) from None
    except Exception as error:  # Pillow's decoders raise many kinds for damaged data
        raise PlaneslamError(f"{name} is damaged, or is no PNG, TIFF, PGM or JPEG") from error
