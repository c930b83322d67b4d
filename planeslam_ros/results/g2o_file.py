"""Pose graphs in g2o's text format."""

from collections import deque
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path

import numpy as np

from planeslam_ros import text
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.snapshot import Edge, Snapshot
from planeslam_ros.mapping.solver import G2O_SCALE, OUTLIER_CHI2, noise_scale, solve
from planeslam_ros.odometry.record import are_information
from planeslam_ros.results.files import atomic

_VERTEX_SE2, _VERTEX_SE3, _EDGE_SE2, _EDGE_SE3 = "VERTEX_SE2", "VERTEX_SE3:QUAT", "EDGE_SE2", "EDGE_SE3:QUAT"
_LAYOUTS = {_VERTEX_SE2: (1, 3), _VERTEX_SE3: (1, 7), _EDGE_SE2: (2, 9), _EDGE_SE3: (2, 28)}  # ids, numbers
_IN_PLANE = [0, 1, 5]
_LEAST_SHARE = 1e-9  # of an edge's information, given to a direction that has none, to keep the system definite
_FARTHEST = 1e9  # metres


@dataclass(frozen=True)
class Optimised:
    """What `optimize_file` did. `chi2` is over the edges that were kept."""

    vertices: int
    edges: int
    closures: int
    rejected: int
    chi2: float

    def lines(self) -> list[str]:
        """A summary to print."""
        return [
            f"{self.vertices} vertices, {self.edges} edges, chi2 {self.chi2:.2f}",
            f"{self.closures - self.rejected} loop closures kept, {self.rejected} given up",
        ]


@dataclass
class _Graph:
    """A file's graph. A planar one is solved in space too, where nothing pulls it off its plane."""

    poses: dict[int, Pose] = field(default_factory=dict)
    lines: dict[Edge, str] = field(default_factory=dict)
    fixed: set[int] = field(default_factory=set)
    planar: bool | None = None


def write_graph(snapshot: Snapshot, path: Path) -> None:
    """Write the keyframes' poses and the edges that stand."""
    lines = [_line(_VERTEX_SE3, [k], pose.to_row(place)) for k, place in enumerate(snapshot.poses)]
    triangle = np.triu_indices(6)
    for edge in snapshot.edges:
        values = np.concatenate((pose.to_row(edge.first_from_second), (edge.information * G2O_SCALE)[triangle]))
        lines.append(_line(_EDGE_SE3, [edge.first, edge.second], values))
    _write(lines, path)


def optimize_file(source: Path, out: Path) -> Optimised:
    """Optimise an SE2 or SE3 graph whose consecutive ids are odometry. Closures given up are written as comments."""
    graph = _read(source)
    edges, fixed = list(graph.lines), graph.fixed | _place_parts(graph)
    scale = noise_scale(graph.poses, edges, fixed)
    scaled = [replace(edge, information=edge.information / scale) for edge in edges]
    judged = solve(graph.poses, scaled, fixed)
    kept = np.array([not edge.loop for edge in edges]) | (judged.chi2 < OUTLIER_CHI2)
    # The answer is the plain optimum of what was kept, as any other tool would find it from the file written.
    solution = solve(judged.poses, [replace(edge, loop=False) for edge in compress(scaled, kept)], fixed, trusted=())
    if not np.isfinite(solution.chi2).all():
        raise PlaneslamError(f"{source} has no finite solution; check its poses and information matrices")
    lines = [
        _line(_VERTEX_SE2, [k], np.append(place[:2, 3], pose.yaw_of(place)))
        if graph.planar
        else _line(_VERTEX_SE3, [k], pose.to_row(place))
        for k, place in sorted(solution.poses.items())
    ]
    lines += [f"FIX {k}" for k in sorted(graph.fixed)]
    lines += [line if keep else f"# given up: {line}" for line, keep in zip(graph.lines.values(), kept, strict=True)]
    _write(lines, out)
    closures = sum(edge.loop for edge in edges)
    return Optimised(len(graph.poses), len(edges), closures, int((~kept).sum()), float(scale * solution.chi2.sum()))


def _read(path: Path) -> _Graph:
    graph, measurements = _Graph(), []
    for place, (tag, *fields) in text.read_rows(path):
        where = f"{path}, line {place}"
        if tag == "FIX":
            graph.fixed.update(_ids(fields, where))
        elif tag in _LAYOUTS:
            id_count, count = _LAYOUTS[tag]
            if len(fields) != id_count + count:
                raise PlaneslamError(f"{where}: {tag} takes {id_count + count} numbers, not {len(fields)}")
            if graph.planar not in (None, "SE2" in tag):
                raise PlaneslamError(f"{where}: SE2 and SE3 are mixed; give a graph of one kind")
            graph.planar = "SE2" in tag
            ids, values = _ids(fields[:id_count], where), np.array(text.numbers(fields[id_count:], path, place))
            motion = _pose(values, graph.planar, where)
            if id_count == 1:
                if graph.poses.setdefault(ids[0], motion) is not motion:
                    raise PlaneslamError(f"{where}: vertex {ids[0]} is given twice; remove one")
            elif ids[0] == ids[1]:
                raise PlaneslamError(f"{where}: an edge from vertex {ids[0]} to itself; remove it")
            else:
                measurements.append((ids, motion, _information(values, graph.planar, where), " ".join([tag, *fields])))
        elif tag.startswith(("VERTEX", "EDGE")):
            raise PlaneslamError(f"{where}: {tag[:40]!r} is not part of a pose graph; only {', '.join(_LAYOUTS)} are")
    if not measurements:
        raise PlaneslamError(f"{path} has no {_EDGE_SE2} or {_EDGE_SE3} lines; give a pose graph in g2o's format")
    ranks = {k: rank for rank, k in enumerate(sorted({*graph.poses, *(k for row in measurements for k in row[0])}))}
    for (first, second), motion, information, line in measurements:
        graph.lines[Edge(first, second, motion, information, abs(ranks[first] - ranks[second]) > 1)] = line
    graph.fixed &= set(ranks)
    return graph


def _ids(fields: list[str], where: str) -> list[int]:
    try:
        return [int(word) for word in fields]
    except ValueError:
        raise PlaneslamError(f"{where}: a vertex id is not a whole number; mend or remove the line") from None


def _pose(values: Floats, planar: bool, where: str) -> Pose:
    if np.abs(values[: 3 if planar else 7]).max() > _FARTHEST or not (planar or np.abs(values[3:7]).max() > 1e-6):
        raise PlaneslamError(f"{where}: the pose is out of range or its quaternion is zero; mend or remove the line")
    return pose.planar(*values[:3]) if planar else pose.from_row(values[:7])


def _information(values: Floats, planar: bool, where: str) -> Floats:
    size = 3 if planar else 6
    rows, columns = np.triu_indices(size)
    given = np.zeros((size, size))
    given[rows, columns] = given[columns, rows] = values[-len(rows) :]
    if not are_information(given[None]):
        raise PlaneslamError(f"{where}: the information is not positive semidefinite; give its upper triangle by rows")
    strengths, axes = np.linalg.eigh(given)
    given = (axes * np.maximum(strengths, _LEAST_SHARE * max(strengths[-1], 1.0))) @ axes.T
    if not planar:
        return given / G2O_SCALE
    information = np.eye(6) * given.trace()
    information[np.ix_(_IN_PLANE, _IN_PLANE)] = given
    return information


def _place_parts(graph: _Graph) -> set[int]:
    """Give a pose to each vertex that only edges name, by odometry first. Returns a vertex of each part not fixed."""
    neighbours: dict[int, list[tuple[int, Pose, bool]]] = {k: [] for k in graph.poses}
    for edge in graph.lines:
        neighbours.setdefault(edge.first, []).append((edge.second, edge.first_from_second, edge.loop))
        neighbours.setdefault(edge.second, []).append((edge.first, pose.inverse(edge.first_from_second), edge.loop))
    reached: set[int] = set()
    roots = set()
    for root in (*sorted(graph.fixed), *sorted(graph.poses), *sorted(neighbours)):
        if root not in reached:
            roots.add(root)
        queue = deque([(root, np.eye(4))])
        while queue:
            k, place = queue.pop()
            if k not in reached:
                reached.add(k)
                place = graph.poses.setdefault(k, place)
                for other, motion, loop in neighbours[k]:
                    (queue.appendleft if loop else queue.append)((other, place @ motion))
    return roots


def _line(tag: str, ids: list[int], values: Floats) -> str:
    return " ".join([tag, *map(str, ids), *(f"{value:.12g}" for value in values.tolist())])


def _write(lines: list[str], path: Path) -> None:
    with atomic(path) as temporary:
        temporary.write_text("".join(line + "\n" for line in lines))
