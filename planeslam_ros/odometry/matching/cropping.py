"""Taking points out of an observation."""

from dataclasses import replace

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.frontend.surface import renumbered
from planeslam_ros.geometry.arrays import Bools
from planeslam_ros.geometry.facets import Facets

MIN_FACET_POINTS = 3  # that are left of a facet, for it to stay one


def cropped(seen: Observation, keep: Bools, min_facet_share: float = 0.0) -> Observation:
    """The observation of some points. Its facets are fitted anew, and stay if over this share of their points do."""
    kept = np.flatnonzero(keep)
    counts = np.bincount(seen.labels[kept] + 1, minlength=len(seen.facets) + 1)[1:]
    stays = (counts >= MIN_FACET_POINTS) & (counts > min_facet_share * seen.facets.counts)
    points, noise, labels = seen.points[kept], seen.noise[kept], renumbered(seen.labels[kept], stays)
    return replace(
        seen,
        points=points,
        normals=seen.normals[kept],
        times=seen.times[kept],
        noise=noise,
        labels=labels,
        facets=Facets.fit(points, labels, noise, seen.base_from_sensor[:3, 3], upright=seen.sensor == "laser"),
        colours=None if seen.colours is None else seen.colours[kept],
        firing=None if seen.firing is None else replace(seen.firing, shares=seen.firing.shares[kept]),
    )
