"""A range sensor's mount on a base whose motion is known: by the wheels, or by another range sensor.

Both turn alike, and the sensor travels as the base does, plus what the turn does to its arm (AX = XB).
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.calibration import fit, fitting
from planeslam_ros.calibration.clock import find_offset
from planeslam_ros.calibration.fit import Fit, Unknown
from planeslam_ros.calibration.track import Track
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose

STEP_SECONDS = 0.5  # of each step that is compared; over longer ones the wheels drift
TURN_FLOOR, TRAVEL_FLOOR = 1e-3, 2e-3  # rad and m; no two sensors agree better
SLOPE_SECONDS = 0.05  # to either side, over which a step's change with the offset is taken
MIN_STEPS = 10  # in common; fewer hardly outnumber the parameters
REST_STEP = 0.01  # m and rad; a step that is shorter by both sensors shows nothing, and would pass for precision
MIN_SCALE_TRAVEL = 1.0  # m seen by the sensor; over less, the jolt of one start or stop is taken for the wheels' scale
MAX_MISFIT = 0.35  # the residuals' RMS over the steps', in turn or in travel; more is no rigid rig
# The priors' sigmas, in the order of the parameters.
ROTATION, PLACE, OFFSET, SCALES = slice(0, 3), slice(3, 6), 6, slice(7, 9)
SIGMAS = np.repeat([1.0, 1.0, 0.3], [3, 3, 1])  # rad, m and s
WHEEL_SCALE_SIGMA, FIXED_SCALE_SIGMA = 1.0, 1e-6  # as a share; a range sensor's scale is its own


@dataclass(frozen=True, eq=False)
class _Steps:
    """M steps of the sensor, in its frame at each one's start, and the base's over the same times, in its own.

    Attributes:
        held: (M, 3, 3) projections onto the travel that the sensor saw; zero where the base's is not wholly known.
        of_base, by_offset: (M, 6) the base's travel and turn, and their change with the offset of the sensor's clock.
    """

    stamps: Floats
    turns: Floats
    travels: Floats
    held: Floats
    by_arm: Floats
    of_base: Floats
    by_offset: Floats


def fit_mount(sensor: Track, base: Track, given: Pose, rough_offset: float, by_wheels: bool) -> Fit | Unknown:
    """`base_from_sensor` and the offset of the sensor's clock, with no first guess. Wheels may be off scale too."""
    opposite = find_offset(sensor, base.turns, -rough_offset)
    if opposite is None:
        return Unknown(fit.TURN)
    steps = _steps(sensor, base, -opposite)
    if len(steps.stamps) < MIN_STEPS:
        return Unknown(fit.TURN)
    scales = _rough_scales(steps) if by_wheels else np.ones(2)
    rotation = _first_guess(steps, scales)
    if rotation is None:
        return Unknown(fit.DRIVE, -opposite)
    return refine_mount(sensor, base, pose.make(rotation, given[:3, 3]), -opposite, scales if by_wheels else None)


def refine_mount(sensor: Track, base: Track, start: Pose, offset: float, scales: Floats | None) -> Fit | Unknown:
    """The same from a start that is nearly right. `scales` are the wheels', or None."""
    rotation, place = start[:3, :3], start[:3, 3]
    scale_sigma = FIXED_SCALE_SIGMA if scales is None else WHEEL_SCALE_SIGMA
    scales = np.ones(2) if scales is None else scales
    for _ in range(2):  # the offset enters linearly, so once more from nearer, unless it has hardly moved
        steps = _steps(sensor, base, offset)
        if len(steps.stamps) < MIN_STEPS:
            return Unknown(fit.TURN)
        solution = _solve(steps, rotation, place, scales, scale_sigma)
        rotation = pose.exp(solution.values[ROTATION]) @ rotation
        offset += float(solution.values[OFFSET])
        scales = scales + solution.values[SCALES]
        if abs(solution.values[OFFSET]) < SLOPE_SECONDS / 2:
            break
    sigmas = np.sqrt(solution.covariance.diagonal())
    offset_sigma = float(np.hypot(sigmas[OFFSET], fit.MIN_OFFSET_SIGMA))
    rotation_sigma = fit.rotation_sigma(solution.covariance[ROTATION, ROTATION])
    motions = steps.turns, np.einsum("mij,mj->mi", steps.held, steps.travels)
    if any(
        np.linalg.norm(a) > MAX_MISFIT * np.linalg.norm(b) for a, b in zip(solution.residuals, motions, strict=True)
    ):
        return Unknown(fit.AGREE)
    if offset_sigma > fit.MAX_OFFSET_SIGMA:
        return Unknown(fit.TURN)
    arm = (place + solution.values[PLACE]) @ rotation
    lacks_travel = scale_sigma == WHEEL_SCALE_SIGMA and _seen_travel(steps, arm) < MIN_SCALE_TRAVEL
    if rotation_sigma > fit.MAX_ROTATION_SIGMA or lacks_travel:
        return Unknown(fit.DRIVE, offset)
    change, place_sigmas = fit.shown_place(solution.values[PLACE], solution.covariance[PLACE, PLACE])
    scale_sigmas = np.hypot(sigmas[SCALES], fit.MIN_SCALE_SIGMA)
    mount = pose.make(rotation, place + change)
    return Fit(mount, rotation_sigma, place_sigmas, offset, offset_sigma, scales=scales, scale_sigmas=scale_sigmas)


def _solve(steps: _Steps, rotation: Floats, place: Floats, scales: Floats, scale_sigma: float) -> fitting.Optimum:
    def residuals(values: Floats) -> list[Floats]:
        turned = pose.exp(values[ROTATION]) @ rotation
        travels, turns = _scaled(steps.of_base + values[OFFSET] * steps.by_offset, scales + values[SCALES])
        missed = steps.travels - travels @ turned - steps.by_arm @ ((place + values[PLACE]) @ turned)
        return [steps.turns - turns @ turned, np.einsum("mij,mj->mi", steps.held, missed)]

    groups = fitting.Group(steps.stamps, TURN_FLOOR), fitting.Group(steps.stamps, TRAVEL_FLOOR)
    return fitting.solve(residuals, groups, np.r_[SIGMAS, scale_sigma, scale_sigma])


def _seen_travel(steps: _Steps, arm: Floats) -> float:
    """The base's way along the directions that the sensor held. `arm` is along the sensor's axes."""
    return float(np.linalg.norm(np.einsum("mij,mj->mi", steps.held, steps.travels - steps.by_arm @ arm), axis=1).sum())


def _scaled(of_base: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """The travels and turns. A chord points half way through its turn, so it follows the turn's scale."""
    travels, turns = of_base[:, :3], of_base[:, 3:]
    return scales[0] * (travels + np.cross(turns, travels) * (scales[1] - 1) / 2), scales[1] * turns


def _rough_scales(steps: _Steps) -> Floats:
    """By the steps' lengths alone, which no rotation of the mount changes."""
    is_seen = np.trace(steps.held, axis1=1, axis2=2) > 2.5
    travels = (np.linalg.norm(each[is_seen]) for each in (steps.travels, steps.of_base[:, :3]))
    turns = (np.linalg.norm(each) for each in (steps.turns, steps.of_base[:, 3:]))
    return np.array([seen / counted if counted else 1.0 for seen, counted in (travels, turns)])


def _first_guess(steps: _Steps, scales: Floats) -> Floats | None:
    """The rotation, by trying every heading about the main axis of turning."""
    travels, turns = _scaled(steps.of_base, scales)
    rotations = fitting.rotations_between(turns, steps.turns)
    by_turns = fitting.log_likelihoods(steps.turns - turns @ rotations, TURN_FLOOR)
    missed = np.einsum("mij,nmj->nmi", steps.held, steps.travels - travels @ rotations)
    missed = fitting.without_linear_part(missed, steps.held @ steps.by_arm, SIGMAS[PLACE], TRAVEL_FLOOR)
    return fitting.clear_best(rotations, by_turns + fitting.log_likelihoods(missed, TRAVEL_FLOOR))


def _steps(sensor: Track, base: Track, offset: float) -> _Steps:
    firsts, lasts = sensor.spans(STEP_SECONDS)
    starts, ends = sensor.stamps[firsts] + offset, sensor.stamps[lasts] + offset
    known = base.turns.covers(starts - SLOPE_SECONDS, ends + SLOPE_SECONDS)
    firsts, lasts, starts, ends = firsts[known], lasts[known], starts[known], ends[known]
    if not known.any():
        return _Steps(*(np.zeros(0),) * 7)
    own = np.linalg.solve(sensor.poses[firsts], sensor.poses[lasts])
    earlier, of_base, later = (
        _vectors(np.linalg.solve(base.at(starts + shift), base.at(ends + shift)))
        for shift in (-SLOPE_SECONDS, 0.0, SLOPE_SECONDS)
    )
    blind_frames = np.r_[0, base.free.any((1, 2)).cumsum()]
    base_sees = blind_frames[base.stamps.searchsorted(starts) - 1] == blind_frames[base.stamps.searchsorted(ends) + 1]
    attitudes = sensor.poses[firsts, :3, :3]
    held = attitudes.transpose(0, 2, 1) @ sensor.held(firsts, lasts) @ attitudes * base_sees[:, None, None]
    by_arm = own[:, :3, :3] - np.eye(3)
    by_offset = (later - earlier) / (2 * SLOPE_SECONDS)
    of_sensor = _vectors(own)
    moves = np.abs(np.c_[of_sensor, of_base]).max(1) > REST_STEP
    columns = starts, of_sensor[:, 3:], of_sensor[:, :3], held, by_arm, of_base, by_offset
    return _Steps(*(column[moves] for column in columns))


def _vectors(poses: Floats) -> Floats:
    return np.c_[poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_rotvec()]
