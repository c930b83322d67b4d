"""A depth camera's second image: the paint on the surfaces, the light on them, and what spoils it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.measurements import Camera

LEVEL = 0.01  # m from the floor's height, within which a place is on the floor
WALL_ALBEDO, FLOOR_ALBEDO = 0.7, 0.35
STAIN_SIZES = (0.11, 0.37)  # m
INFRARED_COUNTS = 12_000.0  # of a white surface that faces the camera at 1 m
READ_VARIANCE = 25.0  # counts squared
ROOM_COUNTS = 2_000.0  # electrons a pixel, of a white surface in a lit room
LAMP_PITCH, LAMP_RADIUS, LAMP_HEIGHT = 1.3, 0.25, 2.7  # m, of the ceiling's lamps
DOT_SHARE, DOT_BASELINE = 0.1, 0.075  # of the pixels; and m from the projector to the lens


@dataclass(frozen=True, kw_only=True)
class Look:
    """How a camera sees the building. Contrasts are shares of the surface's own brightness.

    Attributes:
        infrared: 16 bits, lit by the camera. Otherwise 8-bit colour in the room's light, with automatic exposure.
        stains: the contrast of random blotches on every surface.
        tiles: the side in metres of the floor's chequered tiles; 0 for none.
        dots: the contrast of a projector's pattern.
        glare: that of the camera's own light, where a surface faces it.
        shadow: that of the robot's shadow, on the floor ahead of it.
        gloss: that of the lamps' reflections in the floor.
        light: the share of the usual light.
        exposure_jump: a factor on every other second's exposure.
    """

    infrared: bool = True
    stains: float = 0.1
    tiles: float = 0.0
    dots: float = 0.0
    glare: float = 0.0
    shadow: float = 0.0
    gloss: float = 0.0
    light: float = 1.0
    exposure_jump: float = 1.0

    def render(
        self,
        camera: Camera,
        map_from_camera: Pose,
        points: Floats,
        cosines: Floats,
        time: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The pixels, from each one's (H, W, 3) point in the camera's frame, and its cosine of incidence."""
        eye, ranges = map_from_camera[:3, 3], np.linalg.norm(points, axis=2)
        places = points @ map_from_camera[:3, :3].T + eye
        on_floor = np.abs(places[:, :, 2]) < LEVEL
        shade = self._albedo(places, on_floor) * (1 + self.glare * cosines**200)
        if self.dots:
            shade *= 1 + self.dots * _dots(camera, points[:, :, 2])
        if self.shadow:
            shade *= 1 - self.shadow * (on_floor & (np.sin(9 * ranges) > 0) & (np.abs(points[:, :, 0]) < 0.5))
        if self.gloss:
            shade *= 1 + self.gloss * (on_floor & _mirrors_a_lamp(places, eye))
        if self.infrared:
            shade *= INFRARED_COUNTS * (cosines + 0.1) / ranges**2
        else:
            shade *= ROOM_COUNTS * (1 + 0.2 * np.sin(1.3 * places[:, :, 0]) * np.sin(1.1 * places[:, :, 1]))
        counts = self.light * ndimage.gaussian_filter(shade, 0.6)
        counts += np.sqrt(counts + READ_VARIANCE) * rng.standard_normal(counts.shape, np.float32)
        counts = np.maximum(counts, 0) * (self.exposure_jump if time % 2 > 1 else 1.0)
        if self.infrared:
            return counts.clip(0, 65535).astype(np.uint16)
        grey = 255 * (counts / (4 * self.light * shade.mean() + READ_VARIANCE)).clip(0, 1) ** (1 / 2.2)
        return (grey[:, :, None] * (1.0, 0.96, 0.9)).astype(np.uint8)

    def _albedo(self, places: Floats, on_floor: np.ndarray) -> Floats:
        albedo = np.where(on_floor, FLOOR_ALBEDO, WALL_ALBEDO)
        for size in STAIN_SIZES if self.stains else ():
            albedo *= 1 + self.stains * _random_by_cell(places / size + 0.123)
        if self.tiles:
            albedo *= 1 + 0.5 * on_floor * (np.floor(places[:, :, :2] / self.tiles).sum(2) % 2)
        return albedo


def _random_by_cell(places: Floats) -> Floats:
    """From -1 to 1, and the same all over each cell of a unit lattice."""
    table = np.random.default_rng(0).uniform(-1, 1, 4099)
    return table[np.square(np.floor(places).astype(np.int64) @ (73, 1217, 2851)) % 65521 % len(table)]


def _dots(camera: Camera, depth: Floats) -> Floats:
    """The pattern is fixed to the projector, so the camera sees each dot shifted by its disparity."""
    pattern = ndimage.gaussian_filter((np.random.default_rng(0).random(depth.shape) < DOT_SHARE) / DOT_SHARE, 0.7)
    rows, columns = np.indices(depth.shape)
    return ndimage.map_coordinates(pattern, (rows, columns + camera.fx * DOT_BASELINE / depth), order=1, mode="wrap")


def _mirrors_a_lamp(places: Floats, eye: Floats) -> np.ndarray:
    """Whether the ray that a floor reflects at each place goes on to a lamp."""
    on_ceiling = places[:, :, :2] + (places[:, :, :2] - eye[:2]) * LAMP_HEIGHT / eye[2]
    return np.linalg.norm(on_ceiling % LAMP_PITCH - LAMP_PITCH / 2, axis=2) < LAMP_RADIUS
