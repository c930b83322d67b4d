"""Simulated rigs whose sensors are not where, or when, they are said to be."""

from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.api import ImuSample, Mapper, Notices, Pipeline, Scan, WheelSample, load_settings
from planeslam_ros.geometry import pose
from planeslam_ros.simulation import places
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.simulation import Simulation

LAB = replace(places.office()[0], people=())
STEPS = (
    (13.8, 5.9),
    Rest(0.5),
    (12.6, 5.9),
    Turn(-1.2),
    (12.6, 3.3),
    Rest(0.5),
    (8.6, 3.0),
    Turn(1.0),
    (8.6, 5.8),
    (12, 6),
)


def through_the_lab(*sensors, handheld=False, seconds=np.inf, seed=1):
    """About 20 s, with starts, stops and turns both ways."""
    return Simulation(LAB, Route(STEPS, speed=0.9, handheld=handheld), sensors, seed, seconds)


def spoilt(measurements, kind, change, frame=""):
    """Those of one kind, and of one frame, after a change."""
    for each in measurements:
        yield change(each) if isinstance(each, kind) and getattr(each, "frame", "") == frame else each


def unplaced(seconds=0.0):
    def change(each):
        mount = {} if isinstance(each, WheelSample) else {"base_from_sensor": np.eye(4)}
        return replace(each, stamp=each.stamp + seconds, placed=False, **mount)

    return change


def late(seconds):
    return lambda each: replace(each, stamp=each.stamp + seconds)


def turned(*rotation_vector):
    """The given mount, against the true one."""
    return lambda each: replace(
        each, base_from_sensor=each.base_from_sensor @ pose.from_vector(np.r_[0, 0, 0, rotation_vector])
    )


def negated(sample: ImuSample):
    return replace(sample, accel=-sample.accel)


def mirrored(scan: Scan):
    return replace(scan, ranges=scan.ranges[::-1].copy())


@dataclass
class Run:
    estimates: list
    warnings: list
    shown: list


def run_live(measurements, overrides=None):
    settings, shown = load_settings(None, {"loops.enabled": False, **(overrides or {})}), []
    notices = Notices(shown.append)
    pipeline = Pipeline(settings, notices, Mapper(settings, notices))
    estimates = [estimate for each in measurements for estimate in pipeline.process(each)] + pipeline.finish()
    return Run(estimates, notices.lines(), shown)
