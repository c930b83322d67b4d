"""Each loop detector's precision and recall: `python -m benchmarks.loops WALKS` prints them for one pair of walks.

A building is walked twice. In each trial a short stretch of the second walk is put into the first walk's map, off
by up to 2 m and 20 degrees, and the detector and the verification may close a loop. In a decoy trial the stretch is
put at another place altogether, so that any closure is false.
"""

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from benchmarks.cache import Figures, NotMeasuredError
from benchmarks.cases import INTEL
from benchmarks.standalone import serve
from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.closer import LoopCloser
from planeslam_ros.mapping.loops.detectors import DETECTORS
from planeslam_ros.mapping.loops.history import LoopHistory
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.trail import Trail
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.mapping.snapshot import Edge, Snapshot
from planeslam_ros.pipeline import Pipeline
from planeslam_ros.recordings import open_recording
from planeslam_ros.sensors.measurements import Measurement
from planeslam_ros.settings import Settings
from planeslam_ros.settings.mapping import LoopSettings
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.scenes import simulate

TRIALS = 20
STRETCH, TRIED = 16, 7  # keyframes in a stretch, and those at its end that may close a loop
DISTANCE, ANGLE = 2.0, np.radians(20)
LEAP_SIGMAS = np.array([DISTANCE, DISTANCE, 0.1, 0.02, 0.02, ANGLE]) / 2  # of the link that leads to the stretch
WRONG_DISTANCE, WRONG_ANGLE = 0.2, np.radians(3)  # a closure further off than this is false
ELSEWHERE = 8.0  # metres from the true place to a decoy
INTEL_SECONDS = 720.0  # the first two laps
WALKS = {"intel": "Intel, real"} | {
    f"office-{rig}": f"`office-{rig}`, simulated" for rig in ("kinect", "vlp16", "laser")
}
SCORES = "true", "closures", "closed", "decoys", "ms"


def mapped(measurements: Iterable[Measurement], loops: bool) -> Snapshot:
    """The keyframes of a walk."""
    settings = Settings(loops=LoopSettings(enabled=loops))
    mapper = Mapper(settings, Notices())
    pipeline, whole = Pipeline(settings, Notices(), mapper), {}
    for measurement in measurements:
        whole.update({e.keyframe.number: e.keyframe for e in pipeline.process(measurement) if e.keyframe})
    return part(replace(mapper.snapshot(), keyframes=tuple(whole.values())), 0, len(whole))


def part(walk: Snapshot, start: int, end: int) -> Snapshot:
    """Some keyframes, linked as their poses have them."""
    poses, information = walk.poses[start:end], np.diag(np.repeat([0.005, 0.001], 3) ** -2.0)
    links = (Edge(k - 1, k, pose.inverse(poses[k - 1]) @ poses[k], information, False) for k in range(1, len(poses)))
    return Snapshot(walk.keyframes[start:end], poses, tuple(links))


def simulated(name: str, seed: int) -> Snapshot:
    """A walk's keyframes at their true poses."""
    simulation = simulate(name, seed)
    if name.endswith("kinect"):
        simulation = replace(simulation, sensors=(Kinect(shrink=2, rate=10), Imu()))
    walk = mapped(simulation.measurements(), loops=False)
    truth = np.array([simulation.pose_at(keyframe.stamp) for keyframe in walk.keyframes])
    return part(replace(walk, poses=truth), 0, len(truth))


def walks(name: str) -> tuple[Snapshot, Snapshot]:
    """Two walks through the same place."""
    if name != INTEL.name:
        return simulated(name, 1), simulated(name, 2)
    if (files := INTEL.sources[0].files()) is None:
        raise NotMeasuredError("it is not under PLANESLAM_DATA")
    settings = replace(Settings(), input=replace(Settings().input, duration=INTEL_SECONDS))
    with open_recording(files[0], settings, Notices()) as recording:
        laps = mapped(recording.measurements(), loops=True)
    half = len(laps.poses) * 11 // 20
    return part(laps, 0, half), part(laps, half, len(laps.poses))


def trial(detector: str, first: Snapshot, stretch: Snapshot, believed_end: Pose) -> list[bool]:
    """For each closure that is made, whether it is true."""
    graph, known = PoseGraph(first), len(first.keyframes)
    trail = Trail(graph)
    history = LoopHistory(known - 1)
    closer = LoopCloser(graph, trail, DETECTORS[detector](graph, PlaceIndex(graph)), history)
    start = believed_end @ pose.inverse(stretch.poses[-1]) @ stretch.poses[0]
    leap = Edge(-1, 0, pose.inverse(first.poses[-1]) @ start, np.diag(LEAP_SIGMAS**-2), False)
    for keyframe, link in zip(stretch.keyframes, (leap, *stretch.edges), strict=True):
        link = replace(link, first=link.first + known, second=link.second + known)
        graph.append(replace(keyframe, session=1), graph.poses[-1] @ link.first_from_second, link)
        trail.extend(keyframe)
        if len(graph) > known + STRETCH - TRIED and (outcome := closer.close(known)) is not None:
            history.record(outcome)
    truth = np.concatenate((first.poses, stretch.poses))
    return [is_true(edge, truth) for edge in graph.edges() if edge.loop]


def is_true(closure: Edge, truth: Floats) -> bool:
    """Whether it is right in every direction that it claims to know."""
    error = pose.to_vector(pose.inverse(truth[closure.first] @ closure.first_from_second) @ truth[closure.second])
    variances, axes = np.linalg.eigh(closure.covariance)
    known = axes[:, variances < 1]
    distance, angle = np.linalg.norm((known @ known.T @ error).reshape(2, 3), axis=1)
    return bool(distance < WRONG_DISTANCE and angle < WRONG_ANGLE)


def scores(detector: str, first: Snapshot, second: Snapshot) -> Figures:
    """True closures, all closures, trials closed, decoys taken, and CPU time a trial."""
    rng, results, decoys, started = np.random.default_rng(0), [], 0, time.process_time()
    for start in np.linspace(0, len(second.poses) - STRETCH, TRIALS).astype(int):
        stretch = part(second, start, start + STRETCH)
        end, way = stretch.poses[-1], rng.uniform(0, 2 * np.pi)
        x, y = DISTANCE * np.sqrt(rng.random()) * np.array([np.cos(way), np.sin(way)])
        results.append(
            trial(detector, first, stretch, pose.nudged(end, np.array([x, y, 0, 0, 0, rng.uniform(-ANGLE, ANGLE)])))
        )
        decoy = rng.choice(first.poses[np.linalg.norm(first.poses[:, :3, 3] - end[:3, 3], axis=1) > ELSEWHERE])
        step = np.array([*(decoy - end)[:2, 3], 0, 0, 0, pose.yaw_of(decoy) - pose.yaw_of(end)])
        decoys += not all(trial(detector, first, stretch, pose.nudged(end, step)))
    closures, milliseconds = [true for result in results for true in result], 1e3 * (time.process_time() - started)
    values = sum(closures), len(closures), sum(map(any, results)), decoys, milliseconds / (2 * TRIALS)
    return {f"{detector}_{key}": value for key, value in zip(SCORES, values, strict=True)}


def measure(name: str) -> Figures:
    """Every detector's scores on one of `WALKS`."""
    pair = walks(name)
    return {key: value for detector in DETECTORS for key, value in scores(detector, *pair).items()}


if __name__ == "__main__":
    serve(measure)
