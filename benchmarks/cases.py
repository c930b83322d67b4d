"""What is measured on: the real recordings under PLANESLAM_DATA, and simulated scenes with several seeds."""

import math
import os
import shutil
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cache import CACHE, digest
from planeslam_ros.simulation import places
from planeslam_ros.simulation.bag import BAG, TRUTH, write_bag
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.messages import TYPES, messages
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.pictures import Look
from planeslam_ros.simulation.scanners import Mid360, Vlp16
from planeslam_ros.simulation.scenes import CORRIDOR_REACH, simulate
from planeslam_ros.simulation.simulation import Simulation
from planeslam_ros.simulation.warp import Warp

SEEDS = (1, 2, 3)
OFFICE_SPEED = 1.1  # m/s; brisker than the named scene, so that the slowest peer ends sooner
SHORT_SECONDS = 30.0  # of the office, for the lidars whose bags are large
HALF_KINECT = Kinect(shrink=2, rate=10.0)


@dataclass(frozen=True)
class Simulated:
    """A simulated recording, whose bag is written on first use."""

    label: str
    simulation: Simulation

    @cached_property
    def name(self) -> str:
        """Changes with the scene or with what the simulator makes of it, so that no stale result is used."""
        events = replace(self.simulation, seconds=0.3).events()
        published = (message for _, sensor, measurement in events for _, message in messages(sensor, measurement))
        beginning = (bytes(TYPES.serialize_cdr(message, message.__msgtype__)) for message in published)
        whole = repr(self.simulation).encode(), self.simulation.truth().round(4).tobytes()
        return f"{self.label}-{digest([*whole, *beginning])}"

    def files(self) -> tuple[Path, Path]:
        """The recording and its reference."""
        folder = CACHE / "bags" / self.name
        if not (folder / TRUTH).exists():
            shutil.rmtree(folder, ignore_errors=True)
            write_bag(self.simulation, folder)
        return folder / BAG, folder / TRUTH


@dataclass(frozen=True)
class Real:
    """A real recording and its reference, by their paths under PLANESLAM_DATA."""

    name: str
    recording: str
    reference: str

    def files(self) -> tuple[Path, Path] | None:
        """The recording and its reference, if they are there."""
        data = os.environ.get("PLANESLAM_DATA")
        paths = Path(data or "") / self.recording, Path(data or "") / self.reference
        return paths if data and all(path.exists() for path in paths) else None


class PhoneWalk(Real):
    """A Stray Scanner folder. Its reference is ARKit's pose of the optical frame, rewritten as a TUM file."""

    def files(self) -> tuple[Path, Path] | None:
        if (paths := super().files()) is None:
            return None
        reference = CACHE / "references" / f"{self.name}.tum"
        if not reference.exists():
            reference.parent.mkdir(parents=True, exist_ok=True)
            np.savetxt(reference, np.loadtxt(paths[1], delimiter=",", skiprows=1, usecols=(0, *range(2, 9))))
        return paths[0], reference


Source = Simulated | Real


@dataclass(frozen=True)
class Case:
    """One table of the comparison.

    Attributes:
        methods: the papers' methods that suit its sensor.
        voxels: the peers that suit it, each with its voxel size in metres.
        reach: the range in metres that the peers are told of.
        slow: the peers that run on the first seed only.
    """

    name: str
    sources: tuple[Source, ...]
    methods: tuple[str, ...] = ()
    voxels: dict[str, float] = field(default_factory=dict)
    reach: float = 0.0
    slow: tuple[str, ...] = ()
    has_imu: bool = False
    has_texture: bool = False


def out_of_true(simulation: Simulation) -> Simulation:
    """The same, in a building whose walls are out of square, out of plumb and not flat."""
    return replace(simulation, building=replace(simulation.building, warp=Warp()))


def poor_imu(simulation: Simulation) -> Simulation:
    """The same with an IMU that nobody has calibrated: 2% off in scale, 2 degrees and 2 cm in mount, and 25 ms late."""
    shift, turn = 0.02 / math.sqrt(3), math.radians(2) / math.sqrt(3)
    errors: dict[str, Any] = {
        "gyro_scale": (0.01, -0.015, 0.02),
        "accel_scale": (-0.02, 0.015, 0.01),
        "mount_error": (shift, -shift, shift, turn, turn, -turn),
        "delay": 0.025,
    }
    sensors = (replace(sensor, **errors) if isinstance(sensor, Imu) else sensor for sensor in simulation.sensors)
    return replace(simulation, sensors=tuple(sensors))


def ideal(name: str, seed: int) -> Simulation:
    """A simulated case with true walls, and an IMU that has only noise and bias."""
    office, corridor = simulate("office-vlp16", seed), simulate("corridor-vlp16", seed)
    office = replace(office, route=replace(office.route, speed=OFFICE_SPEED))
    short = replace(office, seconds=SHORT_SECONDS)
    by_laser = simulate("corridor-laser", seed)
    stained = replace(HALF_KINECT, picture=Look(infrared=False, stains=0.04))
    livox_imu = Imu(topic="/livox/imu", rate=200.0, mount=(0.161, 0.023, 0.456, 0.0, 0.0, 0.0), orientation=False)
    return {
        "office-kinect": replace(office, route=replace(office.route, handheld=True), sensors=(HALF_KINECT, Imu())),
        "office-vlp16": office,
        "office-128": replace(short, sensors=(Vlp16(rings=128, firings=1024, elevations=(-22.5, 22.5)), Imu())),
        "office-mid360": replace(short, sensors=(Mid360(), livox_imu)),
        "blind-vlp16": replace(corridor, building=places.corridor(has_doors=False)[0]),
        "corridor-vlp16": corridor,
        "corridor-laser": by_laser,
        "corridor-noisy-laser": replace(
            by_laser, sensors=(replace(by_laser.sensors[0], noise=3.0), *by_laser.sensors[1:])
        ),
        "corridor-texture": replace(simulate("corridor-kinect", seed), sensors=(stained,)),
    }[name]


def _simulated(name: str, seeds: tuple[int, ...] = SEEDS, **fields: Any) -> Case:
    sources = (Simulated(f"{name}-{seed}", poor_imu(out_of_true(ideal(name, seed)))) for seed in seeds)
    return Case(name, tuple(sources), **fields)


def by_flaw(case: Case) -> dict[str, Source]:
    """A simulated case's first seed with neither flaw, with each by itself, and with both."""
    sound = ideal(case.name, SEEDS[0])
    variants = {"Neither": sound, "Walls out of true": out_of_true(sound), "Poor IMU": poor_imu(sound)}
    return {flaw: Simulated(case.name, each) for flaw, each in variants.items()} | {"Both": case.sources[0]}


def _phone(name: str, folder: str) -> Case:
    walk = PhoneWalk(name, f"phone/{folder}", f"phone/{folder}/odometry.csv")
    return Case(name, (walk,), voxels={"RKO-LIO": 0.05}, reach=5.0, has_imu=True)


def _tum(name: str, sequence: str) -> Case:
    folder = f"depth/rgbd_dataset_{sequence}"
    return Case(name, (Real(name, folder, f"{folder}/groundtruth.txt"),), DEPTH, {"Open3D": 0, "KISS-ICP": 0.05}, 4.5)


def _log(name: str) -> Case:
    return Case(name, (Real(name, f"laser/{name}.clf.bz2", f"laser/{name}.relations"),), LASER)


DEPTH = "direct-depth", "imu-planes", "rank-deficient"
LIDAR = "e-slam", "rank-deficient"
LASER = ("rank-deficient",)
_IN_THE_OFFICE: dict[str, Any] = {
    "voxels": {"KISS-ICP": 0.5, "GenZ-ICP": 0.25, "RKO-LIO": 0.5},
    "reach": 30,
    "has_imu": True,
}
_IN_A_CORRIDOR: dict[str, Any] = {
    "methods": LIDAR,
    "voxels": {"KISS-ICP": 0.25, "GenZ-ICP": 0.2, "RKO-LIO": 0.25},
    "reach": CORRIDOR_REACH,
    "slow": ("GenZ-ICP",),
    "has_imu": True,
}

PHONE_LONG, PHONE_SHORT = _phone("phone-long", "demo1_dataset"), _phone("phone-short", "demo2_dataset")
FR1, FR3 = _tum("fr1_xyz", "freiburg1_xyz"), _tum("fr3_far", "freiburg3_structure_notexture_far")
INTEL, ACES = _log("intel"), _log("aces")

OFFICE_KINECT = _simulated(
    "office-kinect",
    methods=DEPTH,
    voxels={"Open3D": 0, "KISS-ICP": 0.1, "RKO-LIO": 0.1},
    reach=4.5,
    slow=("KISS-ICP",),
    has_imu=True,
)
OFFICE_VLP16 = _simulated("office-vlp16", methods=LIDAR, slow=("GenZ-ICP",), **_IN_THE_OFFICE)
OFFICE_128, OFFICE_MID360 = (_simulated(name, SEEDS[:1], **_IN_THE_OFFICE) for name in ("office-128", "office-mid360"))
BLIND_VLP16, CORRIDOR_VLP16 = (_simulated(name, **_IN_A_CORRIDOR) for name in ("blind-vlp16", "corridor-vlp16"))
CORRIDOR_LASER = _simulated("corridor-laser", methods=LASER)
NOISY_LASER = _simulated("corridor-noisy-laser")
CORRIDOR_TEXTURE = _simulated("corridor-texture", voxels={"Open3D": 0, "Open3D hybrid": 0}, reach=4.5, has_texture=True)

PHONE = PHONE_LONG, PHONE_SHORT
REAL = (*PHONE, FR1, FR3)
SIMULATED = (
    *(OFFICE_KINECT, OFFICE_VLP16, OFFICE_128, OFFICE_MID360),
    *(BLIND_VLP16, CORRIDOR_VLP16, CORRIDOR_LASER, CORRIDOR_TEXTURE),
)
TRACKED = (*REAL, *SIMULATED)
"""The cases with a reference trajectory; the logs have relations."""
LOGS = INTEL, ACES
