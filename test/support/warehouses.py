"""Simulated warehouses."""

import numpy as np

from planeslam_ros.simulation.building import Box, Building, Space


def warehouse(seed, aisle=3.0, depth=1.0, ends=5.0, filled=0.7, rows=3, bays=6):
    """A hall with rows of racks along x, in which some pallets are missing; and the y of the middle of each aisle."""
    rng = np.random.default_rng(seed)
    length, pitch = 2.7 * bays, aisle + depth
    boxes = []
    for y in aisle + depth / 2 + pitch * np.arange(rows):
        for side in np.linspace(-depth / 2, depth / 2, round(depth) + 1):
            boxes += [Box((ends + 2.7 * k, y + side), (0.1, 0.1, 5)) for k in range(bays + 1)]
            boxes += [Box((ends + length / 2, y + side), (length, 0.06, 0.12), lift=z) for z in (1.6, 3.2)]
        for x in ends + 0.675 + 1.35 * np.arange(2 * bays):
            heights = [z for z in (0, 1.72) if rng.random() < filled]
            boxes += [Box((x, y), (1.1, depth, rng.uniform(0.7, 1.3)), rng.normal(0, 0.03), z) for z in heights]
    hall = Space(0, 0, length + 2 * ends, rows * pitch + aisle)
    return Building((hall,), boxes=tuple(boxes), height=7), aisle / 2 + pitch * np.arange(rows + 1)


def way_through(building, aisles, ends=5.0):
    """Up the first aisle, down the second, and up the last."""
    left, right = ends / 2, building.spaces[0].x1 - ends / 2
    return (
        (left, aisles[0]),
        (right, aisles[0]),
        (right, aisles[1]),
        (left, aisles[1]),
        (left, aisles[-1]),
        (right, aisles[-1]),
    )
