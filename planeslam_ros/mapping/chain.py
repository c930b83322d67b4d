"""Turns odometry's keyframes, as they really arrive, into a chain in the pose graph."""

from dataclasses import replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.graph import MAIN, PoseGraph, levelled
from planeslam_ros.mapping.snapshot import Edge, follows
from planeslam_ros.mapping.solver import LEAST_INFORMATION
from planeslam_ros.odometry.outputs import Keyframe

_WANDER = np.array([0.7, 0.7, 0.1, 0.1, 0.1, 0.5])  # one sigma of unseen motion in a second; metres and radians
_LONGEST_WANDER = 5.0  # seconds
_NEXT_FRAME = 0.15  # seconds taken to have passed over a jump of the clock
_LONGEST_PAUSE = 60.0  # seconds between sessions; more, or less than none, is a jump of the clock
_DEAD_RECKONING = np.array([0.05, 0.05, 0.05, 0.02, 0.02, 0.02])  # one sigma for each keyframe that never came
_LEVELLING_KEYFRAMES = 10  # each of the first levels the map anew: an IMU that starts in motion needs some metres


class Chain:
    """Appends keyframes to a graph: each once, across gaps and sessions, with the revisions that they carry."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        own = graph.keyframes[graph.inherited :]
        self._seen = set(map(_identity, own))
        self._level = graph.inherited > 0 or any(keyframe.up is not None for keyframe in own)

    def is_new(self, keyframe: Keyframe) -> bool:
        """False for a keyframe that was sent before, or that a later one has overtaken."""
        last = self._last()
        overtaken = last is not None and (
            last.session == keyframe.session and keyframe.number < last.number and keyframe.number > 0
        )
        return not overtaken and _identity(keyframe) not in self._seen

    def continues(self, keyframe: Keyframe) -> bool:
        """Whether the keyframe is of the same unbroken odometry as the last."""
        last = self._last()
        return last is not None and last.session == keyframe.session and last.number < keyframe.number

    def append(self, keyframe: Keyframe) -> None:
        """Add a new keyframe. The first of a session is taken to be about where the last one was."""
        graph, last = self._graph, self._last()
        self._seen.add(_identity(keyframe))
        kept = replace(keyframe, links=keyframe.links[-1:])
        if last is None:
            graph.append(kept, levelled(keyframe.odom_from_base, keyframe.up), None)
        else:
            if self.continues(keyframe):
                graph.revise(self._revisions(keyframe))
            link = self._link(last, keyframe)
            graph.append(kept, graph.poses[-1] @ link.first_from_second, link)
        young = not graph.inherited and len(graph) <= _LEVELLING_KEYFRAMES
        if (young or not self._level) and keyframe.up is not None and graph.islands[-1] == MAIN:
            tilt = levelled(graph.poses[-1], keyframe.up)[:3, :3] @ graph.poses[-1][:3, :3].T
            graph.move(MAIN, pose.make(tilt, np.zeros(3)))
            self._level = True

    def _last(self) -> Keyframe | None:
        return self._graph.keyframes[-1] if len(self._graph) > self._graph.inherited else None

    def _link(self, last: Keyframe, keyframe: Keyframe) -> Edge:
        graph, k = self._graph, len(self._graph)
        if follows(last, keyframe) and keyframe.links:
            link = keyframe.links[-1]
            return Edge(k - 1, k, link.previous_from_base, link.information + LEAST_INFORMATION, False)
        if self.continues(keyframe):
            motion = pose.inverse(last.odom_from_base) @ keyframe.odom_from_base
            return Edge(k - 1, k, motion, np.diag(1 / (_DEAD_RECKONING**2 * (keyframe.number - last.number))), False)
        motion = pose.inverse(graph.poses[-1]) @ levelled(graph.poses[-1], keyframe.up)
        axes = pose.turn_axes((graph.poses[-1] @ motion)[:3, :3])
        pause = pause_between(last, keyframe)
        sigmas = _WANDER * (_NEXT_FRAME if pause is None else np.clip(pause, 1.0, _LONGEST_WANDER))
        return Edge(k - 1, k, motion, axes.T @ np.diag(sigmas**-2) @ axes, False)

    def _revisions(self, keyframe: Keyframe) -> list[Edge]:
        graph, revised = self._graph, []
        for link in keyframe.links[:-1]:
            k = len(graph) - 1 - (graph.keyframes[-1].number - link.number)
            if k > graph.inherited and k in graph.links:
                previous, end = graph.keyframes[k - 1 : k + 1]
                if (end.session, end.number) == (keyframe.session, link.number) and follows(previous, end):
                    revised.append(Edge(k - 1, k, link.previous_from_base, link.information + LEAST_INFORMATION, False))
        return revised


def pause_between(last: Keyframe, first: Keyframe) -> float | None:
    """The seconds from one session to the next, or None if the clock jumped."""
    return first.stamp - last.stamp if 0 < first.stamp - last.stamp < _LONGEST_PAUSE else None


def _identity(keyframe: Keyframe) -> tuple[int, int, float]:
    return keyframe.session, keyframe.number, keyframe.stamp
