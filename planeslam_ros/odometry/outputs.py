"""What odometry hands on: an estimate for every frame, and now and then a keyframe for mapping."""

from dataclasses import dataclass, field

import numpy as np

from planeslam_ros.frontend.observation import Sensor
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bytes, Floats, Pose
from planeslam_ros.geometry.facets import Facets

FRAME = np.dtype(
    [
        ("stamp", "<f8"),  # for the results: a log's own stamp, which need not rise
        ("odom_from_base", "<f8", 7),  # as it was known live: x y z qx qy qz qw
        ("keyframe_from_base", "<f4", 7),  # relative to the keyframe that carries this record
        ("share", "<f4"),  # how far along in time, from the keyframe before (0) to the carrier (1)
        ("free_translations", "u1"),
        ("free_rotations", "u1"),
        ("weakest_axis", "<f4", 3),
        ("textured", "u1"),  # as in an Estimate
    ]
)
"""What is kept of every frame."""

UNCERTAIN_SIGMA = 0.5  # m; a robot whose position is less sure than this cannot aim at a door


@dataclass(frozen=True, eq=False)
class Degeneracy:
    """What the range sensor left free, in the base's frame. A 2D laser speaks only of x, y and yaw.

    Attributes:
        translations: (0 to 3, 3) unit axes along which motion was not seen.
        rotations: (0 to 3, 3) unit axes about which turning was not seen.
        weakest_axis: (3,) the least held direction of translation, free or not.
    """

    translations: Floats
    rotations: Floats
    weakest_axis: Floats

    @property
    def count(self) -> int:
        """How many directions are free."""
        return len(self.translations) + len(self.rotations)

    def projection(self, rotation: Floats) -> Floats:
        """The 6x6 projection onto the free directions, in the fixed axes in which the base has this rotation."""
        translations, rotations = self.translations @ rotation.T, self.rotations @ rotation.T
        projection = np.zeros((6, 6))
        projection[:3, :3] = translations.T @ translations
        projection[3:, 3:] = rotations.T @ rotations
        return projection


@dataclass(frozen=True, eq=False)
class Link:
    """The motion from keyframe `number - 1` to keyframe `number`, with its 6x6 information in body axes."""

    number: int
    previous_from_base: Pose
    information: Floats


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A deskewed view in the base's frame, and all that odometry has learnt since the keyframe before.

    Attributes:
        session: names one unbroken run of odometry. A reset or a jump of the clock starts another, and nothing
            tells how the robot moved in between.
        number: counts from 0 within the session.
        odom_from_base: the pose as it was published live.
        up: (3,) the direction against gravity in the base's frame; None while neither an IMU nor a floor tells it.
        points, normals, colours, clear, facets: as in an Observation.
        links: the link to this keyframe comes last. Those before it replace what earlier keyframes said of theirs,
            which is how a blind stretch is smoothed afterwards. Keyframe 0 has none.
        frames: FRAME records of the frames since the keyframe before, ending with this one. Their poses agree with
            this keyframe's own link as given here; a later change to that link is spread over them by `share`.
    """

    session: int
    number: int
    stamp: float
    sensor: Sensor
    odom_from_base: Pose
    base_from_sensor: Pose
    up: Floats | None
    points: Floats
    normals: Floats
    colours: Bytes | None
    clear: Floats
    facets: Facets
    links: tuple[Link, ...]
    frames: np.ndarray


@dataclass(frozen=True, eq=False)
class FilterPose:
    """One frame's pose as the filter has it, beside the one that is published. The pose in `map` is made from it.

    Attributes:
        world_from_base: in the session's own frame. Unlike `odom_from_base`, it takes every correction at once.
        covariance: 6x6 in that frame's fixed axes.
    """

    session: int
    stamp: float
    odom_from_base: Pose
    world_from_base: Pose
    covariance: Floats

    def covariance_since(self, earlier: "FilterPose") -> Floats:
        """What the motion since an earlier frame has added to the covariance, in the same axes."""
        carry = pose.rigid_step(earlier.world_from_base[:3, 3], self.world_from_base[:3, 3])
        return self.covariance - carry @ earlier.covariance @ carry.T


@dataclass(frozen=True, eq=False)
class RegisteredPose:
    """Where the range sensor alone put the base, at the middle of its sweep. Calibration holds the aids against it.

    Attributes:
        source: which range sensor it was.
        information: 6x6 in the fixed axes of the session's frame; zero along the free directions.
    """

    source: tuple[Sensor, str]
    stamp: float
    world_from_base: Pose
    information: Floats
    degeneracy: Degeneracy


_AT_THE_ORIGIN = FilterPose(0, 0.0, np.eye(4), np.eye(4), np.zeros((6, 6)))  # for an Estimate made by hand


@dataclass(frozen=True, eq=False)
class Estimate:
    """The pose at one frame.

    Attributes:
        covariance: 6x6 in `odom`'s fixed axes, as in REP 103.
        twist: (6,) linear and angular velocity in the base's frame.
        twist_covariance: 6x6, likewise.
        aid: what predicts the motion: "imu", "wheels", "imu+wheels", or "" for constant velocity.
        textured: some direction is free, and a camera's texture fills all such.
        keyframe: set if this frame became one.
    """

    stamp: float
    odom_from_base: Pose
    covariance: Floats
    twist: Floats
    twist_covariance: Floats
    degeneracy: Degeneracy
    aid: str
    keyframe: Keyframe | None = None
    filter_pose: FilterPose = field(default=_AT_THE_ORIGIN, kw_only=True)
    registered: RegisteredPose | None = field(default=None, kw_only=True)
    textured: bool = field(default=False, kw_only=True)

    @property
    def filled_by(self) -> str:
        """All that fills the free directions: the names in `aid`, and "texture", with + between."""
        return "+".join(name for name in (self.aid, "texture" if self.textured else "") if name)
