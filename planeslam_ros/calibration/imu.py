"""The IMU's rotation, lever arm, clock and sign, from the range sensor's track.

The gyro's turns are the track's, turned by the mount. That fixes the clock, and the rotation but for the axis of a base
that only yaws. The accelerometer fixes the rest: over two successive spans, the change in the IMU's mean velocity is
its acceleration in the world, integrated under a triangle. No velocity is unknown in that.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.calibration import fit, fitting
from planeslam_ros.calibration.clock import find_offset
from planeslam_ros.calibration.fit import Fit, Unknown
from planeslam_ros.calibration.track import Track, Turns
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats

FITTED_TURN_SECONDS = 0.5  # of each turn that is fitted; over shorter ones the poses' noise weighs more
FORCE_SECONDS = 0.8  # of each of the two spans; over shorter ones the poses' noise drowns the acceleration
FORCE_STRIDE_SECONDS = 0.4  # from one pair of spans to the next; nearer pairs would repeat each other
TURN_STRIDE_SECONDS = 0.15  # likewise for the turns
ANCHORS = 5  # frames in the two spans, whose attitudes are used
GRAVITY_SECONDS = 10.0  # for which gravity is taken as constant in the track's world, whose tilt drifts
TURN_FLOOR, FORCE_FLOOR = 3e-4, 3e-3  # rad and m/s; no range sensor gives smaller residuals
SLOPE_SECONDS = 0.03  # to either side, over which a turn's change with the offset is taken; less would be noise
MAX_TURN_MISFIT = 0.35  # the residuals' RMS over the turns'; a gyro that leaves more is broken
# The priors' sigmas, in the order of the parameters.
ROTATION, LEVER, OFFSET, GYRO_SCALE, GYRO_BIAS, ACCEL_BIAS = slice(0, 3), slice(3, 6), 6, 7, slice(8, 11), slice(11, 14)
SIGMAS = np.repeat([1.0, 1.0, 0.1, 0.02, 0.03, 0.2], [3, 3, 1, 1, 3, 3])  # rad, m, s, share, rad/s and m/s^2
GRAVITY_SIGMA = 0.5  # m/s^2 by which a stretch's gravity differs from the mean specific force


@dataclass(frozen=True, eq=False)
class _Forces:
    """M pairs of spans, each projected onto the directions that the range sensor held.

    Attributes:
        change: (M, 3) of the base's mean velocity in the world.
        by_lever, by_bias, by_gravity: (M, 3, P) what these add to the residual.
        by_rotation: (M, 3, 3, 3) the integral of the specific force, as a linear form in the mount's rotation. Its mean
            over the whole track, which stands for gravity, is taken out.
    """

    stamps: Floats
    change: Floats
    by_lever: Floats
    by_bias: Floats
    by_gravity: Floats
    by_rotation: Floats

    def residuals(self, rotations: Floats) -> Floats:
        """(K, M, 3) for K signed rotations, without lever and bias."""
        return self.change - np.einsum("mijk,njk->nmi", self.by_rotation, rotations)


def gyro_turns(rows: Floats) -> Turns:
    """From an IMU's rows."""
    return Turns.of(rows[:, 0], (rows[1:, 1:4] + rows[:-1, 1:4]) / 2 * np.diff(rows[:, :1], axis=0))


def fit_imu(track: Track, rows: Floats, lever: Floats, rough_offset: float, up: Floats | None) -> Fit | Unknown:
    """The mount of the frame that these rows are in, whose place is given as `lever`.

    A base that only yaws cannot tell an accelerometer's sign from standing on its head. Then the base has this `up`;
    or, without one, the sign is right.
    """
    gyro = gyro_turns(rows)
    offset = find_offset(track, gyro, rough_offset)
    if offset is None:
        return Unknown(fit.TURN)
    start = _first_guess(track, rows, gyro, offset, up)
    if start is None:
        return Unknown(fit.DRIVE, offset)
    rotation, sign = start
    for _ in range(2):  # the offset enters linearly, so once more from nearer
        solution, turns = _refine(track, rows, gyro, offset, rotation, sign, lever)
        rotation = pose.exp(solution.values[ROTATION]) @ rotation
        offset += float(solution.values[OFFSET])
    if np.linalg.norm(solution.residuals[0]) > MAX_TURN_MISFIT * np.linalg.norm(turns):
        return Unknown(fit.AGREE)
    rotation_sigma = fit.rotation_sigma(solution.covariance[ROTATION, ROTATION])
    offset_sigma = float(np.hypot(np.sqrt(solution.covariance[OFFSET, OFFSET]), fit.MIN_OFFSET_SIGMA))
    if offset_sigma > fit.MAX_OFFSET_SIGMA:
        return Unknown(fit.TURN)
    if rotation_sigma > fit.MAX_ROTATION_SIGMA:
        return Unknown(fit.DRIVE, offset)
    change, sigmas = fit.shown_place(solution.values[LEVER], solution.covariance[LEVER, LEVER])
    return Fit(pose.make(rotation, lever + change), rotation_sigma, sigmas, offset, offset_sigma, sign)


def _first_guess(
    track: Track, rows: Floats, gyro: Turns, offset: float, up: Floats | None
) -> tuple[Floats, float] | None:
    """The rotation and the sign, by trying every heading about the main axis of turning."""
    starts, ends, _ = _spans(track, gyro, offset)
    ours, theirs = track.turns.between(starts, ends), gyro.between(starts - offset, ends - offset)
    rotations = fitting.rotations_between(ours, theirs)
    misses = ours - np.einsum("nij,mj->nmi", rotations, theirs)
    by_turns = fitting.log_likelihoods(misses - misses.mean(1, keepdims=True), TURN_FLOOR)

    forces = _forces(track, rows, gyro, offset)
    design = np.concatenate((forces.by_lever, forces.by_bias, forces.by_gravity), axis=2)
    sigmas = np.r_[SIGMAS[LEVER], SIGMAS[ACCEL_BIAS], np.full(forces.by_gravity.shape[2], GRAVITY_SIGMA)]
    misses = fitting.without_linear_part(forces.residuals(np.r_[rotations, -rotations]), design, sigmas, FORCE_FLOOR)
    right, negated = fitting.log_likelihoods(misses, FORCE_FLOOR).reshape(2, -1) + by_turns

    is_negated = negated.max() > right.max()
    if abs(negated.max() - right.max()) < fitting.MIN_EVIDENCE:
        is_negated = up is not None and up @ rotations[right.argmax()] @ rows[:, 4:].mean(0) < 0
    rotation = fitting.clear_best(rotations, negated if is_negated else right)
    return None if rotation is None else (rotation, -1.0 if is_negated else 1.0)


def _refine(
    track: Track, rows: Floats, gyro: Turns, offset: float, rotation: Floats, sign: float, lever: Floats
) -> tuple[fitting.Optimum, Floats]:
    """The changes to these, with the biases and each stretch's gravity; and the turns that they were fitted to."""
    starts, ends, whitening = _spans(track, gyro, offset)
    ours = track.turns.between(starts, ends)
    earlier, theirs, later = (
        gyro.between(starts - offset + shift, ends - offset + shift) for shift in (-SLOPE_SECONDS, 0.0, SLOPE_SECONDS)
    )
    by_offset = (earlier - later) / (2 * SLOPE_SECONDS)
    forces = _forces(track, rows, gyro, offset)

    def residuals(values: Floats) -> list[Floats]:
        turned = pose.exp(values[ROTATION]) @ rotation
        measured = (theirs + values[OFFSET] * by_offset) * (1 + values[GYRO_SCALE])
        of_turns = ours - measured @ turned.T + np.outer(ends - starts, values[GYRO_BIAS])
        of_forces = forces.residuals(sign * turned[None])[0] + forces.by_lever @ (lever + values[LEVER])
        return [
            np.einsum("mij,mj->mi", whitening, of_turns),
            of_forces + forces.by_bias @ values[ACCEL_BIAS] + forces.by_gravity @ values[len(SIGMAS) :],
        ]

    groups = fitting.Group(starts, TURN_FLOOR), fitting.Group(forces.stamps, FORCE_FLOOR)
    return fitting.solve(residuals, groups, np.r_[SIGMAS, np.full(forces.by_gravity.shape[2], GRAVITY_SIGMA)]), ours


def _spans(track: Track, gyro: Turns, offset: float) -> tuple[Floats, Floats, Floats]:
    """The start and end of each turn that both know, and its whitening."""
    firsts, lasts = track.spans(FITTED_TURN_SECONDS, TURN_STRIDE_SECONDS)
    starts, ends = track.stamps[firsts], track.stamps[lasts]
    known = gyro.covers(starts - offset - SLOPE_SECONDS, ends - offset + SLOPE_SECONDS)
    return starts[known], ends[known], track.turn_whitening(firsts[known], lasts[known])


def _attitudes(gyro: Turns) -> Floats:
    """(N, 3, 3) the IMU's at each sample, in its frame at the first: a running product, by doubling."""
    products = Rotation.from_rotvec(np.diff(gyro.sums, axis=0, prepend=0.0)).as_matrix()
    for power in range(len(products).bit_length()):
        products[2**power :] = products[: -(2**power)] @ products[2**power :]
    return products


def _forces(track: Track, rows: Floats, gyro: Turns, offset: float) -> _Forces:
    firsts, lasts = track.spans(2 * FORCE_SECONDS, FORCE_STRIDE_SECONDS)
    frames = np.c_[firsts, (firsts + lasts) // 2, lasts]
    frames = frames[gyro.covers(track.stamps[frames[:, 0]] - offset, track.stamps[frames[:, 2]] - offset)]
    stamps, held = track.stamps[frames], track.held(frames[:, 0], frames[:, 2])
    slopes = np.diff(track.poses[frames][:, :, :3], axis=1) / np.diff(stamps)[:, :, None, None]
    change = held @ (slopes[:, 1] - slopes[:, 0])

    # The gyro carries the forces into one frame. There the triangle's integral is a second difference of a double one.
    times = rows[:, 0] + offset
    attitudes = _attitudes(gyro)
    # These take a third of a second to import, and a sound rig never gets here.
    from scipy.integrate import cumulative_trapezoid
    from scipy.interpolate import CubicHermiteSpline

    velocities = cumulative_trapezoid(np.einsum("nij,nj->ni", attitudes, rows[:, 4:]), times, axis=0, initial=0)
    places = cumulative_trapezoid(velocities, times, axis=0, initial=0)
    places = CubicHermiteSpline(times, places, velocities)(stamps)
    integrals = np.diff(np.diff(places, axis=1) / np.diff(stamps)[..., None], axis=1)[:, 0]

    # Each of a few frames carries that into the world, and their mean has less noise than one.
    anchors = np.linspace(frames[:, 0], frames[:, 2], ANCHORS, axis=1).round().astype(int)
    world_from_base = track.poses[anchors][..., :3, :3]
    samples = times.searchsorted(track.stamps[anchors]).clip(max=len(times) - 1)
    overshoots = (times[samples] - track.stamps[anchors])[..., None] * rows[samples, 1:4]
    in_imu = np.einsum("maij,mi->maj", attitudes[samples], integrals)
    in_imu += np.cross(overshoots, in_imu)
    by_rotation = np.einsum("maij,mak->mijk", world_from_base, in_imu) / ANCHORS

    seconds = (stamps[:, 2] - stamps[:, 0]) / 2
    mean_force = by_rotation.sum(0) / max(seconds.sum(), FORCE_SECONDS)
    stretches = ((stamps[:, 1] - track.stamps[0]) / GRAVITY_SECONDS).astype(int)
    in_stretch = stretches[:, None] == np.unique(stretches)
    by_gravity = (held[:, :, None] * (seconds[:, None] * in_stretch)[:, None, :, None]).reshape(len(frames), 3, -1)
    return _Forces(
        stamps=stamps[:, 1],
        change=change[:, :, 3],
        by_lever=change[:, :, :3],
        by_bias=held @ world_from_base.mean(1) * seconds[:, None, None],
        by_gravity=by_gravity,
        by_rotation=np.einsum("mhi,mijk->mhjk", held, by_rotation - seconds[:, None, None, None] * mean_force),
    )
