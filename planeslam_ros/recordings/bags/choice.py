"""Which of a bag's topics a run uses."""

import math

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.bags import deserialisation as kinds
from planeslam_ros.recordings.bags.bag import Bag
from planeslam_ros.recordings.bags.rig import Rig
from planeslam_ros.recordings.bags.survey import Source
from planeslam_ros.sensors.mounts import missing_mount
from planeslam_ros.settings import Settings

RANGE_SENSORS = ("lidar", "depth", "laser")
_STEMS = {"depth": "depth", "lidar": "cloud", "laser": "scan", "imu": "imu", "wheels": "odom", "colour": "colour"}
"""A sensor's topic is named by the setting input.STEM_topic and the flag --STEM-topic."""
_TYPES = {
    "depth": (kinds.IMAGE, kinds.COMPRESSED_IMAGE, kinds.CLOUD),
    "lidar": (kinds.CLOUD, kinds.PACKETS, *kinds.LIVOX),
    "laser": kinds.SCANS,
    "imu": (kinds.IMU,),
    "wheels": (kinds.ODOMETRY,),
    "colour": (kinds.IMAGE, kinds.COMPRESSED_IMAGE),
}
_WIDE_VIEW = math.radians(170)
"""A laser that sees this much is preferred to a depth camera. A scan that is cut from a depth image is narrower."""
_METHOD_SENSORS = {"direct-depth": "depth", "e-slam": "lidar"}
"""Methods that are made for one sensor."""
_NAMES_LISTED = 6


class Choice:
    """The best source of each sensor, with a line on each that names the others and the flag that picks them.

    Attributes:
        used: by sensor, the main range sensor first; also "info" and "colour" for a depth camera.
        odometry_link: the frame whose transforms are the wheel odometry, where no topic is.
    """

    def __init__(self, bag: Bag, sources: list[Source], rig: Rig, settings: Settings, notices: Notices) -> None:
        self._bag, self._sources, self._rig, self._settings, self._notices = bag, sources, rig, settings, notices
        self.used: dict[str, Source] = {}
        self.notes: list[str] = []
        self.odometry_link = ""
        self._choose_range_sensors()
        if settings.imu.enabled:
            self._add("imu", self._best("imu"))
        if settings.wheels.enabled:
            self._choose_wheels()
        if "depth" in self.used:
            self._equip(self.used["depth"])

    def _choose_range_sensors(self) -> None:
        """Those that are named; else a lidar with a depth camera beside it, else a wide laser, else what there is."""
        best = {sensor: source for sensor in RANGE_SENSORS if (source := self._best(sensor))}
        if not best:
            raise self._no_range_sensor()
        sensors = [sensor for sensor in best if self._named(sensor)] or self._preferred(best)
        self._rig.anchor(sensors[0], best[sensors[0]].frame)
        for sensor in sensors:
            self._add(sensor, best[sensor])
        for sensor in (sensor for sensor in best if sensor not in sensors):
            self.notes.append(f"{sensor}: {best[sensor].topic.name} is passed over; --{_STEMS[sensor]}-topic picks it")
        if not self._rig.on_robot:
            frame = best[sensors[0]].frame or "the sensor"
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
            self._add("wheels", source)

    def _equip(self, camera: Source) -> None:
        if info := self._info(camera):
            self.used["info"] = info
        elif not self._is_calibrated(camera):
            raise PlaneslamError(f"{camera.topic.name} has no camera_info in the bag; give --intrinsics FX,FY,CX,CY")
        if self._named("colour") and (colour := self._best("colour")):
            self.used["colour"] = colour

    def _add(self, sensor: str, source: Source | None) -> None:
        """Use a source, if it is known where it sits."""
        if source is None:
            for broken in self._sources:
                if broken.sensor == sensor and (broken.first is None or sensor == "imu"):
                    self._notices.warn(f"unusable-{sensor}", f"{broken.topic.name} is not used: {broken.flaw}")
            return
        if self._rig.mount(sensor, source.frame) is None:
            cause = self._missing_link(sensor, source.frame)
            self._notices.warn(f"mount-{sensor}", f"{source.topic.name} is not used: {cause}")
            return
        self.used[sensor] = source
        others = [other.topic.name for other in self._candidates(sensor) if other.topic is not source.topic]
        also = f"; --{_STEMS[sensor]}-topic picks {' or '.join(others[:_NAMES_LISTED])}" if others else ""
        self.notes.append(f"{sensor}: {source.topic.name}{also}")

    def _missing_link(self, sensor: str, frame: str) -> str:
        """Wheels have no mount of their own: it is the base, or the range sensor's place on it, that is unknown."""
        main, source = next(iter(self.used.items()))
        if sensor != "wheels":
            return missing_mount(sensor, frame, self._settings, "" if self._rig.on_robot else source.frame)
        if self._rig.on_robot:
            return f"no transform from {frame} to {self._settings.frames.base}; publish it or set frames.base"
        return missing_mount(main, source.frame, self._settings)

    def _named(self, sensor: str) -> str:
        return str(getattr(self._settings.input, _STEMS[sensor] + "_topic"))

    def _candidates(self, sensor: str) -> list[Source]:
        return [source for source in self._sources if source.sensor == sensor and not source.flaw]

    def _best(self, sensor: str) -> Source | None:
        name = self._named(sensor)
        if not name:
            return max(self._candidates(sensor), key=self._merit, default=None)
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
            return self._rig.mount(source.sensor, source.frame) is not None
        return self._rig.is_placed(source.sensor, source.frame)

    def _merit(self, source: Source) -> tuple[float, ...]:
        """Usable at all; placed; of the same robot; a full rate; then each sensor's own preferences."""
        name, kind, count = source.topic.name, source.topic.type, source.topic.count()
        rivals = max(other.topic.count() for other in self._candidates(source.sensor))
        main = next(iter(self.used.values()), None)
        same_robot = main is not None and main.topic.name.strip("/").split("/")[0] == name.strip("/").split("/")[0]
        usable = source.sensor != "depth" or self._is_calibrated(source)
        liked: tuple[float, ...] = ()
        if source.sensor == "depth":
            derived = any(word in name for word in ("registered", "aligned", "hd/"))
            liked = (kind != kinds.CLOUD, not derived, kind == kinds.IMAGE, "rect" in name)
        elif source.sensor == "lidar":
            liked = (kind == kinds.CLOUD, -len(name))
        elif source.sensor == "laser":
            liked = (round(source.view, 1), -len(name))
        elif source.sensor == "wheels":
            liked = ("wheel" in name, name.endswith("odom"))
        own = source.sensor == "wheels" and same_robot  # an IMU is better chosen by its rate
        return usable, self._is_placed(source), own, count > rivals / 2, *liked, count

    def _is_calibrated(self, camera: Source) -> bool:
        return bool(camera.topic.type == kinds.CLOUD or self._settings.depth.intrinsics or self._info(camera))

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
