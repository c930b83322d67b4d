"""Solves large pose graphs in a process of their own, since g2o holds the GIL and would stop `map` to `odom`.

The problem goes to that process's standard input and the solution comes from its output, both as NumPy's .npz.
"""

import io
import subprocess
import sys
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping import solver
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.solver import Prior, Solution

MAX_VERTICES_IN_PLACE = 500  # one step of g2o then takes some 20 ms; a process takes ten times that to start


def solve(
    poses: Mapping[int, Pose],
    edges: Sequence[Edge],
    fixed: Collection[int],
    priors: Sequence[Prior],
    trusted: Collection[Edge],
) -> Solution:
    """As `solver.solve`, with the same result. If no process can be had, it is solved here."""
    if len(poses) > MAX_VERTICES_IN_PLACE:
        problem = _packed(
            vertices=list(poses),
            poses=list(poses.values()),
            fixed=list(fixed),
            edges=[(edge.first, edge.second, edge.loop, edge in trusted) for edge in edges],
            motions=[edge.first_from_second for edge in edges],
            informations=[edge.information for edge in edges],
            prior_vertices=[prior.vertex for prior in priors],
            prior_poses=[prior.map_from_base for prior in priors],
            prior_informations=[prior.information for prior in priors],
        )
        if answer := _ask_another_process(problem):
            arrays = np.load(io.BytesIO(answer))
            return Solution(dict(zip(poses, arrays["poses"], strict=True)), arrays["chi2"])
    return solver.solve(poses, edges, fixed, priors, trusted)


def _ask_another_process(problem: bytes) -> bytes:
    """Empty if it failed. It has its own session, so that Ctrl-C does not end the optimisation of the last save."""
    command = [sys.executable, "-m", __name__]
    try:
        done = subprocess.run(command, input=problem, capture_output=True, start_new_session=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return b""
    return done.stdout


def _answer(problem: bytes) -> bytes:
    arrays = np.load(io.BytesIO(problem))
    rows = arrays["edges"].tolist()
    edges = [
        Edge(first, second, motion, information, bool(loop))
        for (first, second, loop, _), motion, information in zip(
            rows, arrays["motions"], arrays["informations"], strict=True
        )
    ]
    trusted = [edge for edge, (*_, is_trusted) in zip(edges, rows, strict=True) if is_trusted]
    priors = list(map(Prior, arrays["prior_vertices"].tolist(), arrays["prior_poses"], arrays["prior_informations"]))
    poses = dict(zip(arrays["vertices"].tolist(), arrays["poses"], strict=True))
    solution = solver.solve(poses, edges, set(arrays["fixed"].tolist()), priors, trusted)
    return _packed(poses=list(solution.poses.values()), chi2=solution.chi2)


def _packed(**arrays: Sequence[object] | np.ndarray) -> bytes:
    packed = io.BytesIO()
    np.savez(packed, **{name: np.array(values) for name, values in arrays.items()})
    return packed.getvalue()


if __name__ == "__main__":
    sys.stdout.buffer.write(_answer(sys.stdin.buffer.read()))
