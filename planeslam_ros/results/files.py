"""The formats of the result files. Each file appears whole or not at all."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bytes, Floats, Ints
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, Grid
from planeslam_ros.mapping.layers.rooms import FloorPlan
from planeslam_ros.mapping.layers.storeys import Storeys
from planeslam_ros.mapping.layers.wall_mesh import WallMesh

PGM_OCCUPIED, PGM_FREE, PGM_UNKNOWN = 0, 254, 205
FREE_THRESHOLD = 0.196  # grey 205 reads as 0.19608, so any higher threshold loads unknown space as free
_PLY_TYPES = {"<f4": "float", "|u1": "uchar", "<i4": "int"}


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which replaces `path` only if all went well."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        try:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise PlaneslamError(f"cannot write {path}: {cause}; free some space, or choose another folder") from None


def write_text(path: Path, text: str) -> None:
    """UTF-8; bytes of a file name that were not UTF-8 become escapes."""
    with atomic(path) as partial:
        partial.write_text(text, "utf-8", "backslashreplace")


def write_trajectory(path: Path, rows: Floats) -> None:
    """TUM's `stamp x y z qx qy qz qw`."""
    write_text(path, _table("%.6f %.6f %.6f %.6f %.8f %.8f %.8f %.8f\n", rows))


def write_degeneracy(path: Path, frames: np.ndarray) -> None:
    """What the range sensor left free at each of the FRAME records."""
    rows = np.column_stack([frames[name] for name in ("stamp", "free_translations", "free_rotations", "weakest_axis")])
    header = "stamp,free_translations,free_rotations,axis_x,axis_y,axis_z\n"
    write_text(path, header + _table("%.6f,%d,%d,%.4f,%.4f,%.4f\n", rows))


def _table(line: str, rows: Floats) -> str:
    return "".join(line % tuple(row.tolist()) for row in rows)


def write_ply(path: Path, points: Floats, colours: Bytes | None = None, triangles: Ints | None = None) -> None:
    """Binary PLY of points or a mesh."""
    vertices = _vertices(points, colours)
    with atomic(path) as partial, partial.open("wb") as stream:
        stream.write(_ply_header(vertices.dtype, len(vertices), None if triangles is None else len(triangles)))
        stream.writelines([vertices.data, b"" if triangles is None else _faces(triangles).data])


def write_walls(path: Path, meshes: Iterable[WallMesh], colours: Bytes) -> None:
    """All rooms' walls in one mesh, each vertex with its room's id and colour. The last colour is that of no room.

    There must be a mesh. They wait on disk until the header's counts are known.
    """
    vertex_count = face_count = 0
    with atomic(path) as partial, TemporaryFile(dir=path.parent) as corners, TemporaryFile(dir=path.parent) as faces:
        for mesh in meshes:
            vertices = _vertices(mesh.vertices, colours[None, mesh.room], room=np.array(mesh.room, "<i4"))
            corners.write(vertices.data)
            faces.write(_faces(mesh.triangles + vertex_count).data)
            vertex_count += len(vertices)
            face_count += len(mesh.triangles)
        with partial.open("wb") as stream:
            stream.write(_ply_header(vertices.dtype, vertex_count, face_count))
            for part in (corners, faces):
                part.seek(0)
                shutil.copyfileobj(part, stream)


def _vertices(points: Floats, colours: Bytes | None, **more: np.ndarray) -> np.ndarray:
    """The records of a PLY file. `more` names further properties."""
    columns = dict(zip("xyz", points.astype("<f4", copy=False).T, strict=True)) | more
    if colours is not None:
        columns |= dict(zip(("red", "green", "blue"), colours.T, strict=True))
    vertices = np.empty(len(points), [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        vertices[name] = values
    return vertices


def _faces(triangles: Ints) -> np.ndarray:
    faces = np.zeros(len(triangles), [("size", "u1"), ("corners", "<i4", 3)])
    faces["size"], faces["corners"] = 3, triangles
    return faces


def _ply_header(vertex: np.dtype, vertices: int, faces: int | None) -> bytes:
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {vertices}"]
    lines += [f"property {_PLY_TYPES[vertex[name].str]} {name}" for name in vertex.names or ()]
    if faces is not None:
        lines += [f"element face {faces}", "property list uchar int vertex_indices"]
    return "\n".join([*lines, "end_header\n"]).encode()


def write_grid_image(path: Path, grid: Grid) -> None:
    """The PGM that nav2's map server loads. Its top row is the greatest y."""
    with atomic(path) as partial, partial.open("wb") as stream:
        stream.write(b"P5\n%d %d\n255\n" % grid.cells.shape[::-1])
        for row in grid.cells[::-1]:
            grey = np.select((row == FREE, row == OCCUPIED), (PGM_FREE, PGM_OCCUPIED), PGM_UNKNOWN)
            stream.write(grey.astype(np.uint8).data)


def write_grid_description(path: Path, grid: Grid) -> None:
    """The YAML file that places the PGM of the same name."""
    lines = (
        f"image: {path.stem}.pgm",
        "mode: trinary",
        f"resolution: {grid.resolution:.6f}",
        f"origin: [{grid.origin[0]:.6f}, {grid.origin[1]:.6f}, 0.0]",
        "negate: 0",
        "occupied_thresh: 0.65",
        f"free_thresh: {FREE_THRESHOLD}",
    )
    write_text(path, "\n".join(lines) + "\n")


def write_planes(path: Path, facets: Facets) -> None:
    """The vector map. A facet's count, centre, semi-axes and thickness give its moments back."""
    across = np.einsum("ki,kij,kj->k", facets.normals, facets.spreads, facets.normals)
    columns = (facets.counts, facets.centres, facets.normals, facets.ellipses, np.sqrt(np.maximum(across, 0.0)))
    planes = [
        {
            "points": round(count),
            "centre": _rounded(centre),
            "normal": _rounded(normal, 4),
            "axes": _rounded(axes),
            "rms": _rounded(rms),
        }
        for count, centre, normal, axes, rms in zip(*columns, strict=True)
    ]
    _write_lists(path, planes=planes)


def write_rooms(path: Path, plan: FloorPlan) -> None:
    """The rooms with their base frames, their adjacency, and the passages that make it."""
    rooms = [
        {
            "id": room.id,
            "storey": room.storey,
            "kind": room.kind,
            "area": round(room.area, 2),
            "frame": _rounded(np.append(room.map_from_room[:3, 3], pose.yaw_of(room.map_from_room))),
            "polygon": _rounded(room.polygon),
        }
        for room in plan.rooms
    ]
    passages = [{"rooms": way.rooms, "kind": way.kind, "ends": _rounded(way.ends)} for way in plan.passages]
    _write_lists(path, rooms=rooms, adjacent=plan.adjacent, passages=passages)


def write_storeys(path: Path, storeys: Storeys, grids: Sequence[str | None]) -> None:
    """The storeys, each with the name of its grid's description, and the ways between them."""
    entries = [
        {"id": number, "floor": _rounded(np.array(storeys.floor(number))), "grid": grid}
        for number, grid in enumerate(grids)
    ]
    links = [{"storeys": link.storeys, "kind": link.kind, "ends": _rounded(link.ends)} for link in storeys.links]
    _write_lists(path, storeys=entries, links=links)


def _rounded(values: Floats, digits: int = 3) -> Any:
    return (np.round(values, digits) + 0.0).tolist()  # adding zero turns -0.0 into 0.0


def _write_lists(path: Path, **lists: Sequence[Any]) -> None:
    """A JSON object of lists, one item a line."""
    parts = [
        f'"{name}": [' + ",".join("\n" + json.dumps(item, separators=(",", ":")) for item in items) + "\n]"
        for name, items in lists.items()
    ]
    write_text(path, "{" + ",\n".join(parts) + "}\n")
