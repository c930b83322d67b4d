"""Turns odometry's keyframes, as they really arrive, into a chain in the pose graph."""

import functools
from dataclasses import replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.graph import MAIN, PoseGraph, levelled
from planeslam_ros.mapping.loops.heights import MIN_RIDE_HEIGHT
from planeslam_ros.mapping.snapshot import Edge, follows
from planeslam_ros.mapping.solver import MIN_INFORMATION
from planeslam_ros.odometry.lift.links import joined
from planeslam_ros.odometry.outputs import Keyframe, Link

# A pause is the time between two sessions of odometry, in which the robot's motion is not measured.
MIN_PAUSE_SECONDS = 1.0  # a shorter one counts as this, since the robot also moved after the last keyframe
_MAX_PAUSE_SECONDS = 60.0  # a longer one, or a negative one, is taken for a jump of the clock
# In m/s and rad/s: how fast the robot may move in a pause. These are an indoor robot's, on a level floor.
_PAUSE_SPEED_SIGMAS = np.array([0.7, 0.7, 0.1, 0.1, 0.1, 0.5])
_MAX_MOVING_SECONDS = 5.0  # of a pause that widen the link; a wider gate would admit look-alike rooms
_MIN_RIDE_SECONDS = 4.0  # that the fastest lift takes to the next storey
_CLOCK_JUMP_SECONDS = 0.15  # taken to have passed over a jump of the clock: a frame or two
# m and rad for each keyframe that never came, with its link: a tenth of the usual 0.5 m between two, and a degree.
_MISSED_KEYFRAME_SIGMAS = np.array([0.05, 0.05, 0.05, 0.02, 0.02, 0.02])
_LEVELLING_KEYFRAMES = 10  # each of the first levels the map anew: an IMU that starts in motion needs some metres


class Chain:
    """Appends keyframes to a graph: each once, across gaps and sessions, with their revised links."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        own = graph.keyframes[graph.inherited :]
        self._received = set(map(_identity, own))
        self._is_level = graph.inherited > 0 or any(keyframe.up is not None for keyframe in own)

    def forget_pruned(self) -> None:
        """The graph has lost old keyframes. Should they come again, later ones have overtaken them."""
        self._received = set(map(_identity, self._graph.keyframes[self._graph.inherited :]))

    def is_new(self, keyframe: Keyframe) -> bool:
        """False for a keyframe that was sent before, or that a later one has overtaken."""
        last = self._last()
        overtaken = last is not None and (
            last.session == keyframe.session and keyframe.number < last.number and keyframe.number > 0
        )
        return not overtaken and _identity(keyframe) not in self._received

    def continues(self, keyframe: Keyframe) -> bool:
        """Whether the keyframe is of the same unbroken odometry as the last."""
        last = self._last()
        return last is not None and last.session == keyframe.session and last.number < keyframe.number

    def append(self, keyframe: Keyframe) -> None:
        """Add a new keyframe. The first of a session is taken to be about where the last one was."""
        graph = self._graph
        last = self._last()
        self._received.add(_identity(keyframe))
        kept = replace(keyframe, links=tuple(map(_copied, keyframe.links[-1:])))
        if last is None:
            graph.append(kept, levelled(keyframe.odom_from_base, keyframe.up), None)
        else:
            if self.continues(keyframe):
                graph.revise(self._revised_links(keyframe))
            link = self._link(last, replace(keyframe, links=(*keyframe.links[:-1], *kept.links)))
            graph.append(kept, graph.poses[-1] @ link.first_from_second, link)
        self._level_map(keyframe)

    def _level_map(self, keyframe: Keyframe) -> None:
        """Tilt the map to the newest keyframe's up, while the map is young or has never been levelled."""
        graph = self._graph
        young = not graph.inherited and len(graph) <= _LEVELLING_KEYFRAMES
        if (young or not self._is_level) and keyframe.up is not None and graph.islands[-1] == MAIN:
            tilt = levelled(graph.poses[-1], keyframe.up)[:3, :3] @ graph.poses[-1][:3, :3].T
            graph.move(MAIN, pose.make(tilt, np.zeros(3)))
            self._is_level = True

    def _last(self) -> Keyframe | None:
        return self._graph.keyframes[-1] if len(self._graph) > self._graph.inherited else None

    def _link(self, last: Keyframe, keyframe: Keyframe) -> Edge:
        """The edge into a keyframe: odometry's own link, else its poses across a gap, else a guess over a pause."""
        graph = self._graph
        k = len(graph)
        if follows(last, keyframe) and keyframe.links:
            link = keyframe.links[-1]
            return Edge(k - 1, k, link.previous_from_base, link.information + MIN_INFORMATION, False)
        if self.continues(keyframe) and (ride := _missed_ride(last, keyframe)) is not None:
            return Edge(k - 1, k, ride.previous_from_base, ride.information + MIN_INFORMATION, False)
        if self.continues(keyframe):
            motion = pose.inverse(last.odom_from_base) @ keyframe.odom_from_base
            variances = _MISSED_KEYFRAME_SIGMAS**2 * (keyframe.number - last.number)
            return Edge(k - 1, k, motion, np.diag(1 / variances), False)
        motion = pose.inverse(graph.poses[-1]) @ levelled(graph.poses[-1], keyframe.up)
        axes = pose.turn_axes((graph.poses[-1] @ motion)[:3, :3])
        pause = pause_between(last, keyframe)
        seconds = _CLOCK_JUMP_SECONDS if pause is None else np.clip(pause, MIN_PAUSE_SECONDS, _MAX_MOVING_SECONDS)
        sigmas = _PAUSE_SPEED_SIGMAS * seconds
        return Edge(k - 1, k, motion, axes.T @ np.diag(sigmas**-2) @ axes, False)

    def _revised_links(self, keyframe: Keyframe) -> list[Edge]:
        """The earlier links that the smoother has changed, as this keyframe carries them."""
        graph = self._graph
        revised = []
        for link in keyframe.links[:-1]:
            k = len(graph) - 1 - (graph.keyframes[-1].number - link.number)
            if k > graph.inherited and k in graph.links:
                previous, end = graph.keyframes[k - 1 : k + 1]
                if (end.session, end.number) == (keyframe.session, link.number) and follows(previous, end):
                    motion = link.previous_from_base.copy()
                    revised.append(Edge(k - 1, k, motion, link.information + MIN_INFORMATION, False))
        return revised


def pause_between(last: Keyframe, first: Keyframe) -> float | None:
    """The seconds from one session to the next, or None if the clock jumped."""
    seconds = first.stamp - last.stamp
    return seconds if 0 < seconds < _MAX_PAUSE_SECONDS else None


def may_have_ridden(last: Keyframe, first: Keyframe) -> bool:
    """Whether there was time for a lift between one session and the next."""
    pause = pause_between(last, first)
    return pause is None or pause > _MIN_RIDE_SECONDS


def _missed_ride(last: Keyframe, keyframe: Keyframe) -> Link | None:
    """The link across a gap, if the links that the keyframe carries show a ride in it, which `odom` does not."""
    missed = [link for link in keyframe.links if link.number > last.number]
    if not missed or keyframe.up is None:
        return None
    link = functools.reduce(joined, missed)
    by_odom = pose.inverse(keyframe.odom_from_base) @ last.odom_from_base
    height = -keyframe.up @ pose.inverse(link.previous_from_base)[:3, 3]
    extra_height = height + keyframe.up @ by_odom[:3, 3]
    if min(abs(height), abs(extra_height)) < MIN_RIDE_HEIGHT:
        return None
    motion = pose.inverse(by_odom) @ pose.make(np.eye(3), extra_height * keyframe.up)
    variances = _MISSED_KEYFRAME_SIGMAS**2 * (keyframe.number - last.number)
    return Link(link.number, motion, np.linalg.inv(np.linalg.inv(link.information) + np.diag(variances)))


def _copied(link: Link) -> Link:
    """Odometry's links are views of its whole window's arrays, which the map would otherwise keep alive."""
    return Link(link.number, link.previous_from_base.copy(), link.information.copy())


def _identity(keyframe: Keyframe) -> tuple[int, int, float]:
    return keyframe.session, keyframe.number, keyframe.stamp
