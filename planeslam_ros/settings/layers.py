"""Settings of the maps that are made from the keyframes."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import setting


@dataclass(frozen=True)
class MapSettings:
    """The point map, the grid and the rooms."""

    voxel: float = setting(0.05, "Spacing of the point map.", "m", (0.01, 1.0))
    resolution: float = setting(0.05, "Cell size of the occupancy grid.", "m", (0.01, 1.0))
    obstacle_height: float = setting(1.85, "What is higher above the floor is no obstacle.", "m", (0.35, 2.1))
    base_height: float = setting(-1.0, "The base's height above the floor; negative finds it.", "m", (-1.0, 10.0))
    trust_no_return: bool = setting(False, "A laser's beam with no return also clears what other beams hit.")
    rooms: str = setting("free-space", "How rooms are cut; `method` sets it.", choices=("free-space", "boxes"))
