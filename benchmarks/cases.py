"""What is measured on: simulated scenes with several seeds, and the real recordings under PLANESLAM_DATA."""

import os
import shutil
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from benchmarks.cache import CACHE, digest
from planeslam_ros.simulation.bag import BAG, TRUTH, write_bag
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.messages import TYPES, messages
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.pictures import Look
from planeslam_ros.simulation.scenes import CORRIDOR_REACH, simulate
from planeslam_ros.simulation.simulation import Simulation

SEEDS = (1, 2, 3)
OFFICE_SPEED = 1.1  # m/s; brisker than the named scene, so that the slowest peer ends sooner


@dataclass(frozen=True)
class Simulated:
    """A simulated recording, whose bag is written on first use."""

    label: str
    simulation: Simulation

    @cached_property
    def name(self) -> str:
        """Changes with the scene or with what the simulator makes of it, so that no stale result is used."""
        events = replace(self.simulation, seconds=1.0).events()
        published = (message for _, sensor, measurement in events for _, message in messages(sensor, measurement))
        beginning = (bytes(TYPES.serialize_cdr(message, message.__msgtype__)) for message in published)
        return f"{self.label}-{digest([self.simulation.truth().round(4).tobytes(), *beginning])}"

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


Source = Simulated | Real


@dataclass(frozen=True)
class Case:
    """One table of the comparison.

    Attributes:
        methods: the papers' methods that suit its sensor.
        voxels: the peers that suit it, each with its voxel size in metres.
        reach: the range in metres that the peers are told of.
    """

    name: str
    sources: tuple[Source, ...]
    methods: tuple[str, ...]
    voxels: dict[str, float] = field(default_factory=dict)
    reach: float = 0.0
    has_imu: bool = False
    has_texture: bool = False


def _seeded(scene: str) -> tuple[Simulated, ...]:
    sources = []
    for seed in SEEDS:
        simulation = simulate(scene, seed)
        if scene.startswith("office"):
            simulation = replace(simulation, route=replace(simulation.route, speed=OFFICE_SPEED))
        if scene.endswith("kinect"):
            simulation = replace(simulation, sensors=(Kinect(shrink=2, rate=10.0), Imu()))
        sources.append(Simulated(f"{scene}-{seed}", simulation))
    return tuple(sources)


def _pictured(seed: int) -> Simulated:
    """The corridor with a hand-held camera alone, whose colour image shows faint stains."""
    camera = Kinect(shrink=2, rate=10.0, picture=Look(infrared=False, stains=0.04))
    return Simulated(f"corridor-texture-{seed}", replace(simulate("corridor-kinect", seed), sensors=(camera,)))


def _tum(name: str, sequence: str) -> Case:
    folder = f"depth/rgbd_dataset_{sequence}"
    return Case(name, (Real(name, folder, f"{folder}/groundtruth.txt"),), DEPTH, {"Open3D": 0, "KISS-ICP": 0.05}, 4.5)


def _log(name: str) -> Case:
    return Case(name, (Real(name, f"laser/{name}.clf.bz2", f"laser/{name}.relations"),), LASER)


DEPTH, LIDAR, LASER = (
    ("direct-depth", "imu-planes", "rank-deficient"),
    ("e-slam", "rank-deficient"),
    ("rank-deficient",),
)
OFFICE_KINECT = Case(
    "office-kinect", _seeded("office-kinect"), DEPTH, {"Open3D": 0, "KISS-ICP": 0.1, "RKO-LIO": 0.1}, 4.5, has_imu=True
)
OFFICE_VLP16 = Case(
    "office-vlp16",
    _seeded("office-vlp16"),
    LIDAR,
    {"KISS-ICP": 0.5, "GenZ-ICP": 0.25, "RKO-LIO": 0.5},
    30,
    has_imu=True,
)
CORRIDOR_VLP16 = Case(
    "corridor-vlp16",
    _seeded("corridor-vlp16"),
    LIDAR,
    {"KISS-ICP": 0.25, "GenZ-ICP": 0.2, "RKO-LIO": 0.25},
    CORRIDOR_REACH,
    has_imu=True,
)
CORRIDOR_LASER = Case("corridor-laser", _seeded("corridor-laser"), LASER)
CORRIDOR_TEXTURE = Case(
    "corridor-texture", tuple(map(_pictured, SEEDS)), (), {"Open3D": 0, "Open3D hybrid": 0}, 4.5, has_texture=True
)
FR1, FR3 = _tum("fr1_xyz", "freiburg1_xyz"), _tum("fr3_far", "freiburg3_structure_notexture_far")
INTEL, ACES = _log("intel"), _log("aces")

TRACKED = (OFFICE_KINECT, OFFICE_VLP16, CORRIDOR_VLP16, CORRIDOR_LASER, CORRIDOR_TEXTURE, FR1, FR3)
"""The cases with a true trajectory; the logs have relations."""
LOGS = (INTEL, ACES)
