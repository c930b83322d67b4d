"""Which of a bag's topics a run uses."""

import math
from dataclasses import dataclass, replace

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.bags import deserialisation as kinds
from planeslam_ros.recordings.bags.bag import Bag
from planeslam_ros.recordings.bags.copies import other_devices
from planeslam_ros.recordings.bags.registered import registered_picture
from planeslam_ros.recordings.bags.rig import Rig
from planeslam_ros.recordings.bags.survey import Source
from planeslam_ros.sensors.mounts import missing_mount
from planeslam_ros.settings import Settings
from planeslam_ros.settings.declaration import names_in

RANGE_SENSORS = ("lidar", "depth", "laser")
_STEMS = {"lidar": "cloud", "laser": "scan", "wheels": "odom"} | {s: s for s in ("depth", "imu", "colour", "texture")}
"""A sensor's topic is named by the setting input.STEM_topic and the flag --STEM-topic."""
_TYPES = {
    "depth": (kinds.IMAGE, kinds.COMPRESSED_IMAGE, kinds.CLOUD),
    "lidar": (kinds.CLOUD, kinds.PACKETS, *kinds.LIVOX),
    "laser": kinds.SCANS,
    "imu": (kinds.IMU,),
    "wheels": (kinds.ODOMETRY,),
    "colour": (kinds.IMAGE, kinds.COMPRESSED_IMAGE),
    "texture": (kinds.IMAGE, kinds.COMPRESSED_IMAGE),
}
_WIDE_VIEW = math.radians(170)
"""A laser that sees this much is preferred to a depth camera. A scan that is cut from a depth image is narrower."""
_METHOD_SENSORS = {"direct-depth": "depth", "e-slam": "lidar"}
"""Methods that are made for one sensor."""
_LEVEL_COSINE = math.cos(math.radians(3))
"""A laser that is tilted more sees the floor or the ceiling within a few metres, which would be mapped as walls."""
_NAMES_LISTED = 6


@dataclass(frozen=True, eq=False)
class Chosen:
    """A sensor that a run uses, with a depth camera's calibration, colour and texture. See `Settings.label`."""

    sensor: str
    source: Source
    label: str = ""
    info: Source | None = None
    colour: Source | None = None
    placed: bool = True
    texture: Source | None = None


class Choice:
    """The best source of each sensor, with a line on each kind that names the others and the flag that picks them.

    Attributes:
        used: the main range sensor first, and of each kind the first before the further ones.
        odometry_link: the frame whose transforms are the wheel odometry, where no topic is.
    """

    def __init__(self, bag: Bag, sources: list[Source], rig: Rig, settings: Settings, notices: Notices) -> None:
        self._bag, self._sources, self._rig, self._settings, self._notices = bag, sources, rig, settings, notices
        self.used: list[Chosen] = []
        self.notes: list[str] = []
        self.odometry_link = ""
        self._choose_range_sensors()
        if settings.imu.enabled:
            self._add_aid("imu", self._best("imu"))
        if settings.wheels.enabled:
            self._choose_wheels()

    def _choose_range_sensors(self) -> None:
        """Those that are named; else a lidar with a depth camera beside it, else a wide laser, else what there is."""
        best = {sensor: source for sensor in RANGE_SENSORS if (source := self._best(sensor))}
        if not best:
            raise self._no_range_sensor()
        sensors = [sensor for sensor in best if self._named(sensor)] or self._preferred(best)
        main = best[sensors[0]]
        self._rig.anchor(sensors[0], main.frame, self._settings.label(sensors[0], main.frame, first=True))
        for sensor in sensors:
            self._add_kind(sensor, best[sensor])
        for sensor in (sensor for sensor in best if sensor not in sensors):
            self.notes.append(f"{sensor}: {best[sensor].topic.name} is passed over; --{_STEMS[sensor]}-topic picks it")
        if not self._rig.on_robot:
            frame = main.frame or "the sensor"
            self.notes.append(f"nothing ties {frame} to {self._settings.frames.base}, so the poses are its own")

    def _preferred(self, best: dict[str, Source]) -> list[str]:
        camera = "depth" in best and self._is_calibrated(best["depth"])
        only = _METHOD_SENSORS.get(self._settings.method)
        if only in best:
            return [str(only)]
        if "lidar" in best:
            return ["lidar", "depth"] if camera else ["lidar"]
        if "laser" in best and (not camera or best["laser"].view >= _WIDE_VIEW):
            return ["laser"]
        return ["depth"]

    def _choose_wheels(self) -> None:
        source, link = self._best("wheels"), self._rig.odometry_link()
        if link and (source is None or not (self._named("wheels") or self._is_placed(source))):
            self.odometry_link = link
            self.notes.append(f"wheels: the transform from {self._settings.frames.odom} to {link}")
        else:
            self._add_aid("wheels", source)

    def _add_kind(self, sensor: str, first: Source) -> None:
        """Use the range sensors of one kind: those that are named, or else every one that the robot has."""
        if self._named(sensor):
            further = [self._by_name(sensor, name) for name in self._named(sensor)[1:]]
        else:  # the papers' estimators follow one sensor from frame to frame
            further = self._further(sensor, first) if self._settings.method == "auto" else []
        for place, source in enumerate((first, *further)):
            self._add_range_sensor(sensor, source, place)
        self._note(sensor)
        if textures := [used.texture.topic.name for used in self.used if used.sensor == sensor and used.texture]:
            self.notes.append(f"texture: {' and '.join(textures)}; --no-texture leaves it out")

    def _further(self, sensor: str, first: Source) -> list[Source]:
        """The best topic of each other device of this kind."""
        ranked = sorted(self._candidates(sensor), key=self._merit, reverse=True)
        cut_from = [*self._candidates("lidar"), *self._candidates("depth")] if sensor == "laser" else []
        devices = other_devices(first, ranked, cut_from, self._rig)
        tilted = [source for source in devices if sensor == "laser" and self._is_tilted(source)]
        self.notes += [f"laser: {source.topic.name} is passed over, as it scans no level plane" for source in tilted]
        return [source for source in devices if source not in tilted]

    def _is_tilted(self, laser: Source) -> bool:
        mount = self._rig.place("laser", laser.frame)
        return self._rig.on_robot and mount is not None and abs(mount[2, 2]) < _LEVEL_COSINE

    def _add_range_sensor(self, sensor: str, source: Source, place: int) -> None:
        first = place == 0
        name, label = source.topic.name, self._settings.label(sensor, source.frame, first)
        alike = (used.source for used in self.used if used.sensor == sensor)
        if twin := next((other for other in alike if source.frame in (other.frame, "")), None):
            cause = f"it has no other frame than {twin.topic.name}; give each sensor a frame_id of its own"
            self._notices.warn(f"twin {name}", f"{name} is not used: {cause}")
        elif sensor == "depth" and not self._is_calibrated(source, first):
            if first:
                raise PlaneslamError(f"{name} has no camera_info in the bag; give --intrinsics FX,FY,CX,CY")
            self._notices.warn(
                f"info {name}", f"{name} is not used: it has no camera_info; set depth.{label}.intrinsics"
            )
        else:
            self._add(self._camera(source, label, place) if sensor == "depth" else Chosen(sensor, source, label))

    def _camera(self, depth: Source, label: str, place: int) -> Chosen:
        """Colour that the user names is registered by their word, and serves as texture if nothing else does."""
        colour, texture = (
            self._by_name(role, names[place]) if place < len(names := self._named(role)) else None
            for role in ("colour", "texture")
        )
        if self._settings.uses_texture(label):
            texture = texture or registered_picture(depth, self._sources, self._rig, self._info) or colour
            return Chosen("depth", depth, label, self._info(depth), colour, texture=texture)
        return Chosen("depth", depth, label, self._info(depth), colour)

    def _add_aid(self, sensor: str, source: Source | None) -> None:
        if source is not None:
            self._add(Chosen(sensor, source))
            self._note(sensor)
            return
        for broken in self._sources:
            if broken.sensor == sensor and (broken.first is None or sensor == "imu"):
                self._notices.warn(f"unusable-{sensor}", f"{broken.topic.name} is not used: {broken.flaw}")

    def _add(self, chosen: Chosen) -> None:
        """Use a sensor, if it is known where it sits or calibration may find that."""
        name = chosen.source.topic.name
        if self._rig.mount(chosen.sensor, chosen.source.frame, chosen.label) is not None:
            self.used.append(chosen)
        elif self._settings.calibrates:
            self.notes.append(f"{name} is to be calibrated: {self._missing_link(chosen)}")
            self.used.append(replace(chosen, placed=False))
        else:
            self._notices.warn(
                f"mount-{chosen.sensor}{chosen.label}", f"{name} is not used: {self._missing_link(chosen)}"
            )

    def _note(self, sensor: str) -> None:
        used = [chosen.source for chosen in self.used if chosen.sensor == sensor]
        names = [source.topic.name + (f" (frame {source.frame})" if len(used) > 1 else "") for source in used]
        others = [other.topic.name for other in self._candidates(sensor) if other not in used]
        also = f"; --{_STEMS[sensor]}-topic picks {' or '.join(others[:_NAMES_LISTED])}" if others else ""
        if used:
            self.notes.append(f"{sensor}: {' and '.join(names)}{also}")

    def _missing_link(self, chosen: Chosen) -> str:
        """Wheels have no mount of their own: it is the base, or the range sensor's place on it, that is unknown."""
        main, frame = self.used[0], chosen.source.frame
        if chosen.sensor != "wheels":
            base = self._rig.base if self._rig.on_robot else main.source.frame
            return missing_mount(chosen.sensor, frame, self._settings, base, chosen.label)
        if self._rig.on_robot:
            return f"no transform from {frame} to {self._rig.base}; publish it or set frames.base"
        return missing_mount(main.sensor, main.source.frame, self._settings)

    def _named(self, sensor: str) -> list[str]:
        return names_in(getattr(self._settings.input, _STEMS[sensor] + "_topic"))

    def _candidates(self, sensor: str) -> list[Source]:
        return [source for source in self._sources if source.sensor == sensor and not source.flaw]

    def _best(self, sensor: str) -> Source | None:
        names = self._named(sensor)
        if len(names) > 1 and sensor not in RANGE_SENSORS:
            raise PlaneslamError(f"--{_STEMS[sensor]}-topic takes one topic; name the best")
        return (
            self._by_name(sensor, names[0]) if names else max(self._candidates(sensor), key=self._merit, default=None)
        )

    def _by_name(self, sensor: str, name: str) -> Source:
        fitting = [source for source in self._sources if source.topic.type in _TYPES[sensor]]
        source = next((source for source in fitting if source.topic.name.strip("/") == name.strip("/")), None)
        if source is None:
            others = ", ".join(source.topic.name for source in fitting[:_NAMES_LISTED]) or "none"
            raise PlaneslamError(f"{self._bag.path} has no {sensor} topic {name}; those of a fitting type: {others}")
        if source.first is None:
            raise PlaneslamError(f"{name} cannot be used: {source.flaw}")
        return source

    def _is_placed(self, source: Source) -> bool:
        if self.used:
            label = self._settings.label(source.sensor, source.frame, first=True)
            return self._rig.mount(source.sensor, source.frame, label) is not None
        return self._rig.is_placed(source.sensor, source.frame)

    def _merit(self, source: Source) -> tuple[float, ...]:
        """Usable at all; placed; of the same robot; a full rate; then each sensor's own preferences."""
        name, kind, count = source.topic.name, source.topic.type, source.topic.count()
        rivals = max(other.topic.count() for other in self._candidates(source.sensor))
        main = self.used[0].source if self.used else None
        same_robot = main is not None and main.topic.name.strip("/").split("/")[0] == name.strip("/").split("/")[0]
        usable = source.sensor != "depth" or self._is_calibrated(source)
        liked: tuple[float, ...] = ()
        if source.sensor == "depth":
            derived = any(word in name for word in ("registered", "aligned", "hd/"))
            liked = (kind != kinds.CLOUD, not derived, kind == kinds.IMAGE, "rect" in name)
        elif source.sensor == "lidar":
            liked = (kind == kinds.CLOUD, -len(name))
        elif source.sensor == "laser":
            liked = (round(source.view, 1), kind == kinds.SCAN, -len(name))
        elif source.sensor == "wheels":
            liked = ("wheel" in name, name.endswith("odom"))
        own = source.sensor == "wheels" and same_robot  # an IMU is better chosen by its rate
        return usable, self._is_placed(source), own, count > rivals / 2, *liked, count

    def _is_calibrated(self, camera: Source, first: bool = True) -> bool:
        own = self._settings.of("depth", self._settings.label("depth", camera.frame, first))
        return bool(camera.topic.type == kinds.CLOUD or own.intrinsics or self._info(camera))

    def _info(self, camera: Source) -> Source | None:
        """The camera_info beside the image, or else one of its frame. A cloud is its own calibration."""
        parts = camera.topic.name.strip("/").split("/")

        def nearness(info: Source) -> tuple[bool, bool, int]:
            folder = [part for part in info.topic.name.strip("/").split("/")[:-1] if part != "info"]
            shared = sum(folder[:depth] == parts[:depth] for depth in range(1, len(folder) + 1))
            same_frame = bool(info.frame) and info.frame == camera.frame
            beside = shared == len(folder) and (same_frame or not info.frame or shared >= len(parts) - 1)
            return beside, same_frame, shared

        info = max(self._candidates("info"), key=nearness, default=None)
        return info if info and any(nearness(info)[:2]) and camera.topic.type != kinds.CLOUD else None

    def _no_range_sensor(self) -> PlaneslamError:
        lack = f"{self._bag.path} has no depth image, lidar cloud or laser scan"
        if flawed := [source for source in self._sources if source.sensor in RANGE_SENSORS]:
            source = max(flawed, key=lambda source: source.topic.count())
            remedy = f" (--{_STEMS[source.sensor]}-topic takes it all the same)" if source.first else ""
            return PlaneslamError(f"{lack} to use; {source.topic.name} is passed over: {source.flaw}{remedy}")
        return PlaneslamError(f"{lack}; `planeslam inspect` lists its {len(self._bag.topics)} topics")
