"""Histograms of the X and Y walls, their corners, and the correlation of two top views (Ismail, 2.4 and 2.8).

Everything here is about the lidar, in the walls' axes. `axis` is the one that a wall faces along: 0 for Y walls.
"""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.frontend.lidar.axes import BIN, WallQuads, faces
from planeslam_ros.geometry.arrays import Floats

MAX_CORNER_GAP = 0.5  # m; a wall that ends this near a corner reaches it, since the filters drop the quads at a crease
PEAK_KERNEL = (0.5, 1.0, 0.5)  # smooths the histogram, so that a wall on the border of two bins makes one peak
PEAK_RADIUS = 1.5 * BIN  # m; the three bins of that kernel
PIXEL = BIN  # m; the top views resolve a wall as finely as the histograms
IMAGE_SIZE = 512  # pixels, a power of two for the FFT; the image wraps round, so walls at any distance count
MAX_SHIFT = 1.0  # m from the prediction; a wider search would find the next door or pillar
MIN_CORRELATION = 0.3  # of a perfect match; less is a chance overlap, and more refuses views that share only part
MIN_FACING_COSINE = 0.3  # a wall whose normal has less along an axis says little of motion along it


@dataclass(frozen=True)
class Peak:
    """A stationary value of a histogram (eq. 18): a wall, or several in one plane.

    Attributes:
        position: along the axis that it faces.
        height: the histogram's value.
        span: from where to where it runs along the other axis.
    """

    position: float
    height: float
    span: tuple[float, float]


@dataclass(frozen=True)
class Corner:
    """Where a Y wall and an X wall meet (eq. 19), or would if they were longer."""

    y_wall: Peak
    x_wall: Peak

    @property
    def position(self) -> tuple[float, float]:
        """x and y."""
        return self.y_wall.position, self.x_wall.position

    @property
    def real(self) -> bool:
        """Whether both walls reach it; if not, it is a virtual corner."""
        spans = self.x_wall.span, self.y_wall.span
        return all(
            low - MAX_CORNER_GAP < at < high + MAX_CORNER_GAP
            for at, (low, high) in zip(self.position, spans, strict=True)
        )


def histogram_peaks(mesh: WallQuads, axis: int) -> list[Peak]:
    """The peaks of the range-weighted histogram of the walls that face along an axis (eq. 17), highest first."""
    facing = faces(mesh.facets.normals[:, axis])[mesh.labels]
    if not facing.any():
        return []
    across, along = mesh.points[facing, axis], mesh.points[facing, 1 - axis]
    weights = mesh.ranges[facing]
    start = across.min() - 2 * BIN
    bins = ((across - start) / BIN).astype(np.intp)
    histogram = np.convolve(np.bincount(bins, weights), PEAK_KERNEL)[1:]
    rising = np.diff(histogram, append=0.0) > 0
    peaks = []
    for top in np.flatnonzero(rising[:-1] & ~rising[1:]) + 1:
        position = start + (top + 0.5) * BIN
        for _ in range(2):  # the mean of the quads round the top places it finer than a bin
            near = np.abs(across - position) <= PEAK_RADIUS
            position = weights[near] @ across[near] / weights[near].sum()
        span = (float(along[near].min()), float(along[near].max()))
        peaks.append(Peak(float(position), float(histogram[top]), span))
    return sorted(peaks, key=lambda peak: -peak.height)


def most_significant_corner(y_walls: list[Peak], x_walls: list[Peak]) -> Corner | None:
    """The corner whose lower peak is highest (eq. 21). The highest peak of each histogram always makes one such."""
    return Corner(y_walls[0], x_walls[0]) if y_walls and x_walls else None


def correlate(before: WallQuads, now: WallQuads, axis: int, predicted: Floats) -> float | None:
    """How far the lidar moved along an axis, by the best match of two top views near the predicted x and y."""
    first, second = _top_view(before, axis, np.zeros(2)), _top_view(now, axis, predicted)
    if not (first.any() and second.any()):
        return None
    # The spectrum of a Gaussian with a sigma of one pixel.
    blur = np.exp(-((np.fft.fftfreq(IMAGE_SIZE)[:, None] ** 2 + np.fft.rfftfreq(IMAGE_SIZE) ** 2) * 2 * np.pi**2))
    spectra = np.fft.rfft2(first), np.fft.rfft2(second)
    shifts = np.arange(-round(MAX_SHIFT / PIXEL), round(MAX_SHIFT / PIXEL) + 1)
    scores = np.fft.irfft2(spectra[0] * spectra[1].conj() * blur)[np.ix_(shifts, shifts)].max(axis=1 - axis)
    perfect = min(np.fft.irfft2(np.abs(spectrum) ** 2 * blur)[0, 0] for spectrum in spectra)
    best = int(scores.argmax())
    if scores[best] < MIN_CORRELATION * perfect or best in (0, len(shifts) - 1):
        return None
    left, top, right = scores[best - 1 : best + 2]
    fraction = (left - right) / (2 * (left - 2 * top + right))  # the top of the parabola through the three
    return float(predicted[axis] + PIXEL * (shifts[best] + fraction))


def _top_view(mesh: WallQuads, axis: int, offset: Floats) -> Floats:
    # Walls along the axis are left out: their returns travel with the lidar, and would match best at no motion.
    facing = np.abs(mesh.normals[:, axis]) > MIN_FACING_COSINE
    pixels = np.floor((mesh.points[facing, :2] + offset) / PIXEL).astype(np.intp) % IMAGE_SIZE
    image = np.zeros((IMAGE_SIZE, IMAGE_SIZE))
    image[pixels[:, 0], pixels[:, 1]] = 1.0
    return image
