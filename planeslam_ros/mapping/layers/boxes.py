"""e-SLAM's rooms (Ismail, 3.2): a box round the walls seen over a fixed travel, and a new one on leaving it.

Boxes lie along the axes of the first room's walls. A box is (2, 2): its least and its greatest x and y in those axes.
"""

from collections.abc import Sequence

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.layers.rooms import FloorPlan, Passage, Room, dominant_heading
from planeslam_ros.mapping.layers.vertical import MAX_UPRIGHT_NORMAL_Z
from planeslam_ros.odometry.outputs import Keyframe

SIZING_TRAVEL = 2.0  # m from the entrance over which a room is sized; less sees only part of it, more sees the next
WALL_BIN = 0.25  # m; wider than the thinned points' spacing, so that a wall fills its bins
MIN_WALL_SHARE = 0.55  # of a box that a wall must span to be its side; a cabinet spans less, a wall with a door more
MIN_FACING_COSINE = 0.9  # between a wall's normal and the axis that it faces along: 26 degrees, for noisy normals
MIN_SIDE_DISTANCE = 0.25  # m from the path to each side of a box: about a robot's radius
SEED_MARGIN = 1.0  # m round the path, of the box that the search for the sides starts from: half a corridor
PASSAGE_WIDTH = 1.0  # m; the paper's partition has no gap, so a passage is drawn this wide where the robot crossed


def rooms_from_boxes(keyframes: Sequence[Keyframe], poses: Floats, floors: Floats) -> FloorPlan:
    """The rooms that the robot went through, and a virtual wall wherever it crossed from one to another."""
    seeing = [index for index, keyframe in enumerate(keyframes) if len(keyframe.points)]
    if not seeing:
        return FloorPlan()
    map_from_axes = _axes(keyframes[seeing[0]], poses[seeing[0]])
    poses = pose.inverse(map_from_axes) @ poses
    path = poses[:, :2, 3]
    turn = map_from_axes[:2, :2].T
    travelled = np.cumsum(np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]), axis=1))

    boxes: list[Floats] = []
    rooms: list[Room] = []
    passages: dict[tuple[int, int], Passage] = {}
    current = -1
    for index, place in enumerate(path):
        previous = current
        current = next((number for number, box in enumerate(boxes) if _holds(box, place)), len(boxes))
        if current == len(boxes):
            last = int(np.searchsorted(travelled, travelled[index] + SIZING_TRAVEL))
            box = _bounding_box(keyframes[index : last + 1], poses[index : last + 1])
            boxes.append(_partitioned(box, boxes, place))
            (left, bottom), (right, top) = boxes[-1]
            polygon = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]) @ turn
            rooms.append(Room.outlined(current, polygon, polygon.mean(0), float(floors[index])))
        pair = (min(previous, current), max(previous, current))
        if previous not in (-1, current) and pair not in passages:
            passages[pair] = Passage(pair, "virtual", _crossing(boxes[previous], place) @ turn)
    return FloorPlan(tuple(rooms), tuple(passages.values()))


def _axes(keyframe: Keyframe, map_from_base: Pose) -> Pose:
    """The turn about z that lines the axes up with a view's walls."""
    normals = keyframe.normals @ map_from_base[:3, :3].T
    upright = np.abs(normals[:, 2]) < MAX_UPRIGHT_NORMAL_Z
    weights = np.where(upright, np.linalg.norm(normals[:, :2], axis=1), 0)
    return pose.planar(0.0, 0.0, dominant_heading(normals[:, :2], weights))


def _holds(box: Floats, place: Floats) -> bool:
    return bool((box[0] <= place).all() and (place <= box[1]).all())


def _bounding_box(keyframes: Sequence[Keyframe], poses: Floats) -> Floats:
    """The box of the walls round these views. The few points seen through a door or in a mirror do not widen it."""
    views = list(zip(keyframes, poses, strict=True))
    points = np.concatenate([pose.apply(placed, keyframe.points) for keyframe, placed in views])
    normals = np.concatenate([keyframe.normals @ placed[:3, :3].T for keyframe, placed in views])
    whole = poses[:, :2, 3]
    path = whole[len(whole) // 2 :]  # past the doorway, from which the last room's walls would be taken for ours
    # Each side is sought between the two beside it, so the box grows from the path in turns: its narrow way first.
    box = np.array([path.min(0) - SEED_MARGIN, path.max(0) + SEED_MARGIN])
    for _ in range(2):
        sides = [[_side(points, normals, box, path, axis, sign) for axis in (0, 1)] for sign in (-1, 1)]
        narrow = int(np.ptp(sides, axis=0).argmin())
        box[:, narrow] = np.array(sides)[:, narrow]
        box[:, 1 - narrow] = [_side(points, normals, box, path, 1 - narrow, sign) for sign in (-1, 1)]
    low = np.minimum(box[0], whole.min(0) - MIN_SIDE_DISTANCE)
    high = np.maximum(box[1], whole.max(0) + MIN_SIDE_DISTANCE)
    return np.array([low, high])


def _side(points: Floats, normals: Floats, box: Floats, path: Floats, axis: int, sign: int) -> float:
    """Where the first wall that spans most of the box stands, on from the path; else as far as anything was seen."""
    outwards = sign * points[:, axis]
    start = float((sign * path[:, axis]).max())
    across = (points[:, 1 - axis] - box[0, 1 - axis]) / WALL_BIN
    span = np.ptp(box[:, 1 - axis]) / WALL_BIN
    ahead = (outwards > start) & (across >= 0) & (across < span)
    facing = ahead & (sign * normals[:, axis] < -MIN_FACING_COSINE)
    walls = outwards[facing]
    depths = ((walls - start) / WALL_BIN).astype(int)
    covered = np.zeros((depths.max(initial=0) + 2, int(span) + 1), bool)
    covered[depths, across[facing].astype(int)] = True
    coverage = (covered[:-1] | covered[1:]).sum(1)  # a wall may straddle two bins
    spanning = np.flatnonzero(coverage >= MIN_WALL_SHARE * span)
    if len(spanning):
        return sign * float(np.median(walls[np.isin(depths - spanning[0], (0, 1))]))
    return sign * float(outwards[ahead].max(initial=start + MIN_SIDE_DISTANCE))


def _partitioned(box: Floats, earlier: list[Floats], entrance: Floats) -> Floats:
    """Cut a new box at the sides of the earlier ones: what lies behind a partition is granted to the earlier room."""
    for other in earlier:
        if (np.minimum(box[1], other[1]) > np.maximum(box[0], other[0])).all():
            cuts = []
            for axis, side in np.ndindex(2, 2):
                cuts.append(box.copy())
                cuts[-1][side, axis] = other[1 - side, axis]
            box = max((cut for cut in cuts if _holds(cut, entrance)), key=lambda cut: float(np.ptp(cut, axis=0).prod()))
    return box


def _crossing(left: Floats, place: Floats) -> Floats:
    """The ends of the stretch of the box `left` that the robot passed through to reach `place`."""
    middle = np.clip(place, left[0], left[1])
    along = np.eye(2)[1 - np.abs(place - middle).argmax()]
    return middle + np.outer([-0.5, 0.5], along) * PASSAGE_WIDTH
