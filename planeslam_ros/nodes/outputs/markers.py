"""What RViz draws. Each array first clears what the one before it showed."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.rooms import FloorPlan, Room
from planeslam_ros.mapping.layers.wall_mesh import NO_ROOM, WallMesh
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.nodes.base import messages
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.results.top_view import ROOM_COLOURS, STAIRWELL_COLOUR

# Red, green and blue, from 0 to 1.
RED, ORANGE, GREEN, BLUE, WHITE = (0.9, 0.2, 0.2), (1.0, 0.6, 0.1), (0.2, 0.8, 0.4), (0.3, 0.5, 1.0), (1.0, 1.0, 1.0)
ARROW = (0.05, 0.12, 0.2)  # m: the shaft's diameter, and the head's diameter and length
LINE = (0.03, 0.0, 0.0)  # m wide
BOLD_LINE = (0.12, 0.0, 0.0)  # likewise


def free_directions(header: Header, free: Degeneracy) -> MarkerArray:
    """A double arrow for each: red along unseen motion, orange along the axis of an unseen turn."""
    kinds = (("translation", free.translations, RED), ("rotation", free.rotations, ORANGE))
    arrows = (
        _marker(name, Marker.ARROW, ARROW, colour, points=messages.points(np.array([np.zeros(3), sign * axis])))
        for name, axes, colour in kinds
        for axis in axes
        for sign in (1.0, -1.0)
    )
    return _array(header, arrows)


def corner(header: Header, place: Floats | None, real: bool) -> MarkerArray:
    """The corner that e-SLAM tracks: green if it is seen, orange where two walls would meet."""
    if place is None:
        return _array(header, ())
    at = messages.pose_message(pose.make(np.eye(3), place))
    return _array(header, [_marker("corner", Marker.SPHERE, (0.3, 0.3, 0.3), GREEN if real else ORANGE, pose=at)])


def graph(header: Header, snapshot: Snapshot) -> MarkerArray:
    """Keyframes, odometry's links, and loop closures."""
    places = snapshot.poses[:, :3, 3]
    parts = [_marker("keyframes", Marker.SPHERE_LIST, (0.08, 0.08, 0.08), BLUE, points=messages.points(places))]
    for name, loop, colour in (("links", False, BLUE), ("loops", True, RED)):
        if ends := [end for edge in snapshot.edges if edge.loop == loop for end in (edge.first, edge.second)]:
            parts.append(_marker(name, Marker.LINE_LIST, LINE, colour, points=messages.points(places[ends])))
    return _array(header, parts)


def planes(header: Header, facets: Facets) -> MarkerArray:
    """Each facet as its ellipse, coloured by the way that it faces."""
    discs = []
    for centre, normal, axes in zip(facets.centres, facets.normals, facets.ellipses, strict=True):
        major, minor = np.maximum(np.linalg.norm(axes, axis=1), 1e-3).tolist()
        along = axes[0] / major
        at = messages.pose_message(pose.make(np.column_stack((along, np.cross(normal, along), normal)), centre))
        colour = (0.3 + 0.7 * np.abs(normal)).tolist()
        discs.append(_marker("planes", Marker.CYLINDER, (2 * major, 2 * minor, 0.01), colour, alpha=0.45, pose=at))
    return _array(header, discs)


def rooms(header: Header, plan: FloorPlan, here: Room | None) -> MarkerArray:
    """Outlines and names, bold for the room that the robot is in, and the passages between them."""
    parts = []
    floors = {room.id: float(room.map_from_room[2, 3]) for room in plan.rooms}
    for room in plan.rooms:
        outline = _raised(np.vstack((room.polygon, room.polygon[:1])), floors[room.id])
        name, width = ("current", BOLD_LINE) if room is here else ("outlines", LINE)
        parts.append(_marker(name, Marker.LINE_STRIP, width, _room_colour(room.id), points=outline))
        label = {"text": f"{room.kind} {room.id}", "pose": messages.pose_message(room.map_from_room)}
        parts.append(_marker("names", Marker.TEXT_VIEW_FACING, (0.0, 0.0, 0.4), WHITE, **label))
    for passage in plan.passages:
        ends = _raised(passage.ends, floors[passage.rooms[0]])
        colour = GREEN if passage.kind == "doorway" else WHITE
        parts.append(_marker(passage.kind, Marker.LINE_STRIP, BOLD_LINE, colour, points=ends))
    return _array(header, parts)


def walls(header: Header, meshes: list[WallMesh]) -> MarkerArray:
    """Each room's wall mesh, and the stairwells'."""
    parts = []
    for mesh in meshes:
        vertices = messages.points(mesh.vertices)
        corners = [vertices[k] for k in mesh.triangles.ravel().tolist()]
        parts.append(_marker("walls", Marker.TRIANGLE_LIST, (1.0, 1.0, 1.0), _room_colour(mesh.room), points=corners))
    return _array(header, parts)


def _raised(places: Floats, height: float) -> list[Any]:
    return messages.points(np.column_stack((places, np.full(len(places), height))))


def _room_colour(number: int) -> list[float]:
    colour = STAIRWELL_COLOUR if number == NO_ROOM else ROOM_COLOURS[number % len(ROOM_COLOURS)]
    return (colour / 255).tolist()


def _marker(
    name: str, shape: int, size: Sequence[float], colour: Sequence[float], alpha: float = 1.0, **fields: Any
) -> Marker:
    paint = ColorRGBA(r=colour[0], g=colour[1], b=colour[2], a=alpha)
    return Marker(ns=name, type=shape, scale=messages.vector(np.array(size)), color=paint, **fields)


def _array(header: Header, parts: Iterable[Marker]) -> MarkerArray:
    markers = [Marker(action=Marker.DELETEALL), *parts]
    for number, marker in enumerate(markers):
        marker.header = header
        marker.id = number
    return MarkerArray(markers=markers)
