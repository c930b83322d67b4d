"""Keyframes for the back end: real views of simulated buildings, linked by odometry that drifts as it is told to."""

from dataclasses import replace

import numpy as np
from support import surveys

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.odometry.outputs import Link
from planeslam_ros.settings import Settings
from planeslam_ros.settings.mapping import LoopSettings

INFORMATION = np.diag(np.repeat([0.01, 0.002], 3) ** -2.0)


def as_odometry(keyframes, truth, session=0, bias=(0, 0, 0), information=INFORMATION, start=0.0):
    """The views as one session that starts at its own origin. Each link is off by `bias`: x, y and yaw."""
    result, place = [], np.eye(4)
    for number, keyframe in enumerate(keyframes):
        links = ()
        if number:
            motion = pose.inverse(truth[number - 1]) @ truth[number] @ pose.planar(*bias)
            links, place = (Link(number, motion, information),), place @ motion
        frames, stamp = keyframe.frames.copy(), start + 0.7 * number
        frames["stamp"], frames["odom_from_base"] = stamp, pose.to_row(place)
        changes = {"session": session, "number": number, "stamp": stamp, "odom_from_base": place}
        result.append(replace(keyframe, links=links, frames=frames, **changes))
    return result


def office_walk(kind, part=slice(None), **options):
    """Keyframes of the office's ring, or of a part of it, and their true poses in the frame of the whole walk's map."""
    survey = surveys.office(kind)
    rows = np.arange(len(survey.poses))[part]
    truth = pose.inverse(survey.poses[0]) @ survey.poses[rows]
    return as_odometry([survey.keyframes[k] for k in rows], truth, **options), truth


def mapped(keyframes, notices=None, prior=None, localize=False, **loops):
    mapper = Mapper(Settings(loops=LoopSettings(**loops)), notices or Notices(), prior, localize)
    for keyframe in keyframes:
        mapper.add(keyframe)
    mapper.finish()
    return mapper


def position_errors(poses, truth):
    return np.linalg.norm(poses[:, :3, 3] - truth[:, :3, 3], axis=1)


def closure_errors(snapshot, truth):
    """For each closure, its error in metres along the directions that it claims to know."""
    errors = []
    for edge in snapshot.edges:
        if edge.loop:
            true = pose.inverse(truth[edge.first]) @ truth[edge.second]
            variances, axes = np.linalg.eigh(edge.covariance[:3, :3])
            errors.append(np.linalg.norm((pose.inverse(edge.first_from_second) @ true)[:3, 3] @ axes[:, variances < 1]))
    return np.array(errors)
