"""Simulated keyframes for the back end alone, in numbers that tracking would take hours to make."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import long_runs
from benchmarks.cache import CACHE
from planeslam_ros.api import Mapper, Notices, Pipeline, load_settings
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.odometry import record
from planeslam_ros.odometry.outputs import FRAME, Keyframe, Link
from planeslam_ros.simulation.building import Building, Space
from planeslam_ros.simulation.route import Trajectory
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.tracer import Tracer

TRACKED_LAPS = 10
JUNCTIONS, PITCH, WIDTH = 13, 24.0, 2.4  # of the campus's corridors: how many along a side, and metres
WING_JUNCTIONS = 4  # along a side of the wing, which is a copy of the campus's corner
WING_OFFSET = pose.planar(1000.0, 0.0, 0.0)  # from where the campus is left to where the wing is entered
STEP = 0.5  # m between its keyframes, and as many seconds
LINK_SIGMAS = np.array([0.005, 0.005, 0.001, 0.0002, 0.0002, 0.001])  # m and rad
LINK_BIAS = pose.planar(0.001, 0.0, 0.0001)
Junction = tuple[int, int]


def _stored(name: str, make: Iterator[Keyframe]) -> Iterator[Keyframe]:
    """Made on first use, and afterwards read one at a time."""
    path: Path = CACHE / "keyframes" / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".part").open("wb") as file:
            file.writelines(len(each).to_bytes(4, "little") + each for each in map(record.encode, make))
        path.with_suffix(".part").rename(path)
    with path.open("rb") as file:
        while size := file.read(4):
            yield record.decode(file.read(int.from_bytes(size, "little")))


def _tracked_laps() -> Iterator[Keyframe]:
    settings = load_settings()
    pipeline = Pipeline(settings, Notices(), Mapper(settings, Notices()))
    for measurement in long_runs.laps(TRACKED_LAPS).simulation.measurements():
        yield from (estimate.keyframe for estimate in pipeline.process(measurement) if estimate.keyframe)


def endless_laps() -> Iterator[tuple[Keyframe, Pose]]:
    """Ten tracked laps, of which the last nine come again and again; each keyframe with its true pose."""
    laps = long_runs.laps(TRACKED_LAPS)
    stamps = np.array([keyframe.stamp for keyframe in _stored(laps.name, _tracked_laps())])
    truth = np.array([laps.simulation.pose_at(stamp) for stamp in stamps])
    lap = len(stamps) // TRACKED_LAPS
    first = lap * 3 // 4
    last = len(stamps) - lap + int(np.linalg.norm(truth[-lap:] - truth[first - 1], axis=(1, 2)).argmin())
    period, joint = stamps[last] - stamps[first - 1], pose.inverse(truth[last]) @ truth[first]
    number, odom_from_base = 0, np.eye(4)
    for repeat in itertools.count():
        keyframes = enumerate(_stored(laps.name, _tracked_laps()))
        for k, keyframe in itertools.islice(keyframes, first if repeat else 0, last + 1):
            links = tuple(replace(link, number=number) for link in keyframe.links[-1:])
            if repeat and k == first:
                links = (replace(links[0], previous_from_base=joint),)
            if links:
                odom_from_base = pose.from_row(pose.to_row(odom_from_base @ links[0].previous_from_base))
            keyframe.frames["stamp"] += repeat * period
            stamp = keyframe.stamp + repeat * period
            yield replace(keyframe, number=number, stamp=stamp, links=links, odom_from_base=odom_from_base), truth[k]
            number += 1


def campus() -> Iterator[tuple[Keyframe, Pose]]:
    """A 2D laser's way through a lattice of corridors, 290 m square, with odometry that drifts; and the true poses."""
    keyframes = _stored("campus", _scanned(_campus_building(), _campus_poses(JUNCTIONS, 400)))
    return zip(keyframes, _campus_poses(JUNCTIONS, 400), strict=True)


def wing(after: Keyframe | None = None) -> Iterator[Keyframe]:
    """The same through nine blocks, whose corridors it begins to drive again; as a whole run, or as the rest of one."""
    for keyframe in _stored("wing", _scanned(_campus_building(), _campus_poses(WING_JUNCTIONS, 40))):
        if after is None:
            yield keyframe
            continue
        number, delay = after.number + 1 + keyframe.number, after.stamp + STEP
        link = replace(keyframe.links[0] if keyframe.links else Link(0, WING_OFFSET, np.eye(6) * 1e4), number=number)
        odom_from_base = after.odom_from_base @ WING_OFFSET @ keyframe.odom_from_base
        keyframe.frames["stamp"] += delay
        yield replace(
            keyframe, number=number, stamp=keyframe.stamp + delay, links=(link,), odom_from_base=odom_from_base
        )


def _campus_building() -> Building:
    rng, side, half = np.random.default_rng(0), (JUNCTIONS - 1) * PITCH, WIDTH / 2
    strips = []
    for across in np.arange(JUNCTIONS) * PITCH:
        strips += [(-half, across - half, side + half, across + half)]
        for along in rng.integers(0, int(side / 0.4), int(side / 2)) * 0.4:  # recesses, so that no two places are alike
            edge = across + rng.choice([-1, 1]) * (half + rng.choice([0.4, 0.8]))
            strips += [(along, min(across, edge), along + rng.choice([0.8, 1.2]), max(across, edge))]
    crossing = [(y0, side - x1, y1, side - x0) for x0, y0, x1, y1 in strips]
    return Building(tuple(Space(*strip) for strip in (*strips, *crossing)))


def _campus_poses(junctions: int, corridors: int) -> Iterator[Pose]:
    """At each junction it takes one of the corridors that it has used least."""
    rng, here, uses = np.random.default_rng(0), (0, 0), dict[frozenset[Junction], int]()
    for _ in range(corridors):
        ways = [(here[0] + dx, here[1] + dy) for dx, dy in ((1, 0), (0, 1), (-1, 0), (0, -1))]
        ways = [way for way in ways if 0 <= min(way) <= max(way) < junctions]
        there = min(ways, key=lambda way: uses.get(frozenset((here, way)), 0) + rng.random())
        uses[frozenset((here, there))] = uses.get(frozenset((here, there)), 0) + 1
        heading = np.arctan2(there[1] - here[1], there[0] - here[0])
        for x, y in PITCH * np.linspace(here, there, round(PITCH / STEP), endpoint=False):
            yield pose.planar(x, y, heading)
        here = there


def _scanned(building: Building, truth: Iterable[Pose]) -> Iterator[Keyframe]:
    rng, tracer, laser = np.random.default_rng(0), Tracer(building), Laser()
    frontend, odom_from_base, previous = LaserFrontend(load_settings().laser, Notices()), np.eye(4), None
    for number, placed in enumerate(truth):
        scan = laser.capture(tracer, Trajectory.still(placed), 0.0, rng)
        seen = frontend.process(replace(scan, stamp=scan.stamp + STEP * number))
        links: tuple[Link, ...] = ()
        if previous is not None:
            noise = pose.planar(*rng.normal(0, LINK_SIGMAS[[0, 1, 5]]))
            links = (Link(number, pose.inverse(previous) @ placed @ LINK_BIAS @ noise, np.diag(LINK_SIGMAS**-2)),)
            odom_from_base = odom_from_base @ links[0].previous_from_base
        frames = np.array(
            [(seen.stamp, pose.to_row(odom_from_base), pose.to_row(np.eye(4)), 1, 0, 0, (1, 0, 0), 0)], FRAME
        )
        view = seen.points, seen.normals, None, seen.clear, seen.facets
        yield Keyframe(
            0, number, seen.stamp, "laser", odom_from_base, seen.base_from_sensor, pose.UP, *view, links, frames
        )
        previous = placed


STREAMS: dict[str, Callable[[], Iterator[object]]] = {"campus": campus, "wing": wing, "laps": endless_laps}

if __name__ == "__main__":  # makes the keyframes, so that no measured process has to
    for stream in sys.argv[1:]:
        next(STREAMS[stream]())
