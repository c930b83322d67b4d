"""All data is simulated."""

import numpy as np
import pytest
from scipy import ndimage
from support import surveys, warehouses

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers import partition
from planeslam_ros.mapping.layers.aisles import find_aisles
from planeslam_ros.mapping.layers.clutter import contents_of
from planeslam_ros.mapping.layers.grid import FREE
from planeslam_ros.simulation.building import Box, Building, Space

WAREHOUSES = {
    "pallet racks by lidar": ("lidar", 0, {}),
    "half empty, with narrow ends, by laser": ("laser", 27, {"aisle": 2.0, "ends": 3.0, "filled": 0.5}),
    "double racks and wide aisles by laser": ("laser", 63, {"aisle": 4.2, "depth": 2.3, "ends": 8.0}),
    "shelves by laser": ("laser", 90, {"aisle": 1.5, "depth": 0.6, "ends": 2.0, "filled": 0.9}),
}


@pytest.mark.parametrize("name", WAREHOUSES)
def test_each_aisle_is_one_corridor_and_all_floor_is_in_a_room(name):
    kind, degrees, shape = WAREHOUSES[name]
    building, aisles = warehouses.warehouse(2, **shape)
    ends, length = shape.get("ends", 5.0), building.spaces[0].x1
    turned = pose.planar(3.0, 4.0, np.radians(degrees))
    way = surveys.along(*warehouses.way_through(building, aisles, ends), step=1.2)
    layers = surveys.layers_of(surveys.moved(surveys.survey(building, way, kind), turned))
    plan = layers.rooms()

    def room_at(x, y):
        return plan.room_at(pose.apply(turned, np.array([x, y, 0.0])))

    found = [{room_at(x, y) for x in np.linspace(ends + 0.5, length - ends - 0.5, 9)} for y in aisles]
    assert [[room.kind for room in rooms] for rooms in found] == [["corridor"]] * len(aisles)
    ids = {room.id for rooms in found for room in rooms}
    halls = {room_at(x, aisles[1]).id for x in (ends / 2, length - ends / 2)}
    assert len(ids | halls) == len(plan.rooms) == len(aisles) + 2
    assert set(plan.adjacent) == {(min(aisle, hall), max(aisle, hall)) for aisle in ids for hall in halls}
    free = surveys.places_of(layers.grid(), FREE)[::11]
    assert np.any([room.contains(free) for room in plan.rooms], axis=0).mean() > 0.97


@pytest.mark.parametrize("kind", surveys.SENSORS)
@pytest.mark.thorough
def test_an_office_has_no_racks(kind):
    assert not find_aisles(contents_of(surveys.layers_of(surveys.office(kind)).grid())).racks.any()


def test_rows_of_pillars_make_no_aisles():
    pillars = tuple(Box((x, y), (0.5, 0.5, 2.7)) for x in np.arange(4, 20, 2.7) for y in (4, 8))
    hall = Building((Space(0, 0, 24, 12),), boxes=pillars)
    plan = surveys.layers_of(surveys.survey(hall, surveys.along((2, 2), (22, 2), (22, 10), (2, 10), step=1.5), "laser"))
    assert [room.kind for room in plan.rooms().rooms] == ["room"]


def test_two_halls_that_only_corridors_join_are_two_spaces():
    floor = np.zeros((120, 340), bool)
    floor[10:110, 10:90] = floor[10:110, 250:330] = True
    floor[20:50, 90:250] = floor[70:100, 90:250] = True
    clearance = ndimage.distance_transform_edt(floor)
    labels = partition.partition(floor, clearance, np.array([[60, 50], [35, 170], [60, 290]]))
    assert len({labels[60, 50], labels[60, 290], labels[35, 170], labels[85, 170]}) == 4
