"""What every front end hands to odometry."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from planeslam_ros.frontend.firing import Firing
from planeslam_ros.geometry.arrays import Bytes, Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets

Sensor = Literal["depth", "lidar", "laser"]


@dataclass(frozen=True, eq=False)
class Guess:
    """A front end's own estimate of how the base moved since its last observation: an initial guess for ICP.

    The 6x6 covariance is in the present base's body axes, and very large along what the front end could not see.
    """

    previous_from_base: Pose
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Texture:
    """A camera's picture and its planes, on one grid.

    Attributes:
        lead, depth_lead: seconds from the observation's stamp to the picture's, and to that of its planes.
        brightness: (H, W) float32, as a logarithm.
        inverse_depth: (H, W) float32 in 1/m; negative off the planes; zero in holes, and where the picture is clipped.
        pinhole: the grid's fx fy cx cy.
    """

    lead: float
    depth_lead: float
    brightness: Floats
    inverse_depth: Floats
    pinhole: Floats


@dataclass(frozen=True, eq=False)
class Observation:
    """One view of the surroundings in the base's frame, not yet deskewed. It may be empty.

    Attributes:
        stamp: the instant that the pose will hold for.
        points: (N, 3) float32, thinned so that rare directions survive.
        normals: (N, 3) float32 unit normals that face the sensor; zero where a point has none.
        times: (N,) float32 seconds after the stamp; all zero for a snapshot.
        noise: (N,) float32 error along the normal in metres, one sigma.
        labels: (N,) int32 index of the facet that each point supports, or -1.
        facets: the planar patches, each as the count, mean and covariance of its labelled points.
        colours: (N, 3) RGB, if there was a colour image.
        clear: (M, 3) float32 ends of rays that met nothing.
        recorded_stamp: the stamp for the results, where it is not `stamp`.
        frame: the sensor's own frame.
        firing: for a spinning sensor whose order of beams is known.
        placed: false if the sensor's mount is unknown, so that all this is in its own frame.
        texture: of a camera's picture, which may belong to an earlier observation.
    """

    sensor: Sensor
    stamp: float
    base_from_sensor: Pose
    points: Floats
    normals: Floats
    times: Floats
    noise: Floats
    labels: Ints
    facets: Facets
    guess: Guess | None = None
    colours: Bytes | None = None
    clear: Floats = field(default_factory=lambda: np.zeros((0, 3), np.float32))
    recorded_stamp: float | None = None
    frame: str = ""
    firing: Firing | None = None
    placed: bool = True
    texture: Texture | None = None

    @property
    def source(self) -> tuple[Sensor, str]:
        """Which of the robot's range sensors saw this."""
        return self.sensor, self.frame

    @cached_property
    def span(self) -> tuple[float, float]:
        """The least and the greatest of `times`; zeros if there are none."""
        return (float(self.times.min()), float(self.times.max())) if len(self.times) else (0.0, 0.0)

    @property
    def is_swept(self) -> bool:
        """Whether some point was taken at another time than the stamp."""
        return self.span != (0.0, 0.0)

    def emptied(self) -> "Observation":
        """The same instant, with nothing seen."""
        return Observation(
            self.sensor,
            self.stamp,
            self.base_from_sensor,
            points=self.points[:0],
            normals=self.normals[:0],
            times=self.times[:0],
            noise=self.noise[:0],
            labels=self.labels[:0],
            facets=Facets.empty(),
            recorded_stamp=self.recorded_stamp,
            frame=self.frame,
        )
