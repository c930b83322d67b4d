"""The depth camera's front end: depth images in, observations out."""

from collections import deque
from dataclasses import replace
from typing import Any

from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, PointCloud2
from std_msgs.msg import Bool

from planeslam_ros.geometry.arrays import Bytes, Pose
from planeslam_ros.nodes.base import cdr
from planeslam_ros.nodes.base.inputs import Input, latched
from planeslam_ros.nodes.base.shell import Housing
from planeslam_ros.nodes.transport import wire
from planeslam_ros.nodes.transport.frontend import FrontendNode
from planeslam_ros.sensors.cameras import are_one_lens
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.images import COLOUR_AGE, decode_colour
from planeslam_ros.sensors.measurements import Picture
from planeslam_ros.sensors.messages import frame_of, stamp_of
from planeslam_ros.sensors.mounts import check_optical_axis
from planeslam_ros.sensors.notices import SensorNotices
from planeslam_ros.sensors.pictures import QUEUE, PictureQueue
from planeslam_ros.settings import section_name

COLOUR_QUEUE = 4  # images, among which the nearest in time is sought: over 0.1 s at 30 Hz


class DepthFrontendNode(FrontendNode):
    """Depth images. The last camera_info is kept, and so are a few other images: none is ever waited for."""

    SENSOR, TOPIC, KINDS = "depth", "depth/image", (Image, CompressedImage, PointCloud2)
    FIXED, LIVE = (*FrontendNode.FIXED, "colour"), ("depth.",)

    def __init__(self, name: str, housing: Housing) -> None:
        super().__init__(name, housing)
        self._infos: deque[bytes] = deque(maxlen=1)
        self._needs: deque[Bool] = deque([Bool(data=True)], maxlen=1)
        self._need = self.listen([Bool], wire.NEEDS_GUESS, self._needs.extend, latched(), parked=True)
        self._colours: deque[Image] = deque(maxlen=COLOUR_QUEUE)
        self._info = self.listen([CameraInfo], "depth/camera_info", self._infos.extend, 1, parked=True, raw=True)
        self._colour = None
        if self.options.colour:
            self._colour = self.listen(self.KINDS[:2], "colour/image", self._colours.extend, COLOUR_QUEUE, parked=True)
        self._pictures = PictureQueue()
        self._texture: Input | None = None
        self._depth_frame = ""
        self._listen_for_texture()

    def configure(self) -> None:
        """The decoder waits for the first image, whose frame tells whose settings hold."""
        self._decoder: DepthDecoder | None = None
        self._decoded_info = b""

    def needs_guess(self) -> bool:
        self._need.drain()
        return bool(self._needs[0].data)

    def decode(self, message: Any, base_from_sensor: Pose) -> Any:
        if self._decoder is None:
            self._own_notices = SensorNotices(self.notices, "depth", self.label)
            self._decoder = DepthDecoder(self.settings.of("depth", self.label), self._own_notices, self._frames.name)
        self._info.drain()
        if self._infos and (unstamped := self._infos[0][cdr.AFTER_STAMP]) != self._decoded_info:
            self._decoder.set_info(deserialize_message(self._infos[0], CameraInfo))
            self._decoded_info = unstamped
        if not (self._decoder.ready or isinstance(message, PointCloud2)):
            section = section_name("depth", self.label)
            text = f"{self._info.name} has not come; remap depth/camera_info, or set {section}.intrinsics"
            self.diagnostics.set_warning("camera_info", text)
            return None
        self.diagnostics.clear_warning("camera_info")
        image = self._decoder.decode(message, base_from_sensor, self._colour_at(stamp_of(message)))
        if frame_of(message) != self.settings.frames.base and not self.settings.of("depth", self.label).mount:
            check_optical_axis(image.base_from_sensor, frame_of(message), self._own_notices)
        self._depth_frame = frame_of(message)
        return replace(image, picture=self._picture_at(image.stamp))

    def tick(self) -> None:
        super().tick()
        self._listen_for_texture()
        self.diagnostics.values["texture"] = (
            "none" if self._texture is None or self._texture.silent else self._texture.name
        )
        if self._colour is not None:
            self._colour.drain()
            self.expect(self._colour)

    def _listen_for_texture(self) -> None:
        """Only once it is wanted, since a driver starts a stream for its first subscriber."""
        if self._texture is None and self.settings.uses_texture(self.label):
            self._texture = self.listen(self.KINDS[:2], "texture/image", self._take_pictures, QUEUE, parked=True)

    def _take_pictures(self, pictures: list[Any]) -> None:
        """A picture through another lens would show the surfaces where they are not."""
        frame = frame_of(pictures[-1])
        lens_from_other = self._transforms.lookup(self._depth_frame, frame or self._depth_frame)
        if lens_from_other is not None and are_one_lens(lens_from_other):
            self._pictures.extend(pictures)
        elif self._transforms.has_waited:
            self.notices.warn(
                "texture lens",
                f"the camera's texture is not used: its frame {frame} is not at the depth's {self._depth_frame}; remap"
                " texture/image to an image that is registered to the depth, or set depth.texture to false",
            )

    def _picture_at(self, stamp: float) -> Picture | None:
        if self._texture is not None:
            self._texture.drain()
        with self.surviving("texture/image"):
            return self._pictures.take(stamp)
        return None

    def _colour_at(self, stamp: float) -> Bytes | None:
        if self._colour is not None:
            self._colour.drain()
        nearest = min(self._colours, key=lambda image: abs(stamp_of(image) - stamp), default=None)
        if nearest is not None and abs(stamp_of(nearest) - stamp) <= COLOUR_AGE:
            with self.surviving("colour/image"):
                return decode_colour(nearest)
        return None
