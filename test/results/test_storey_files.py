"""All data is simulated."""

import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from support import surveys, towers

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.results.writer import prepare_folder, write_results
from planeslam_ros.settings import Settings


def loaded(path):
    return json.loads(path.read_text())


def test_each_storey_has_its_files_and_a_later_save_leaves_none_stale(tmp_path):
    snapshot = towers.climbed("lidar")
    (tmp_path / "storey_notes.png").touch()
    report = write_results(snapshot, tmp_path, Settings(), {})
    assert sorted([*report["outputs"], "storey_notes.png"]) == sorted(path.name for path in tmp_path.iterdir())
    assert (report["storeys"], report["warnings"], report["omitted"]) == (2, [], {})
    found = loaded(tmp_path / "storeys.json")
    assert found["storeys"] == [
        {"id": k, "floor": pytest.approx(k * towers.RISE, abs=0.05), "grid": f"storey_{k}.yaml"} for k in (0, 1)
    ]
    assert [(link["storeys"], link["kind"], np.shape(link["ends"])) for link in found["links"]] == [
        ([0, 1], "stairs", (2, 3))
    ]
    assert "image: storey_1.pgm" in (tmp_path / "storey_1.yaml").read_text()
    for suffix in ("pgm", "png"):
        start, lower, upper = (
            np.array(Image.open(tmp_path / f"{stem}.{suffix}")) for stem in ("map", "storey_0", "storey_1")
        )
        assert np.array_equal(start, lower) and not np.array_equal(start, upper)
    rooms = loaded(tmp_path / "rooms.json")["rooms"]
    assert {room["storey"] for room in rooms} == {0, 1}
    assert [room["frame"][2] for room in rooms] == pytest.approx(
        [room["storey"] * towers.RISE for room in rooms], abs=0.05
    )

    report = write_results(surveys.first(snapshot, 3), tmp_path, Settings(), {})
    assert sorted([*report["outputs"], "storey_notes.png"]) == sorted(path.name for path in tmp_path.iterdir())
    assert loaded(tmp_path / "storeys.json") == {
        "storeys": [{"id": 0, "floor": pytest.approx(0, abs=0.05), "grid": "map.yaml"}],
        "links": [],
    }


@pytest.mark.parametrize(
    ("changes", "start"), [({}, 1), ({"inherited": 20}, 0), ({"merged": True}, 1)], ids=["down", "continued", "merged"]
)
def test_map_pgm_is_the_storey_on_which_the_run_started(tmp_path, changes, start):
    snapshot = towers.lifted(-towers.RISE)
    if changes.get("merged"):  # its last part is the oldest
        snapshot.keyframes[-1].frames["stamp"] = 0.0
    write_results(replace(snapshot, **changes), tmp_path, Settings(), {})
    same = [(tmp_path / "map.pgm").read_bytes() == (tmp_path / f"storey_{k}.pgm").read_bytes() for k in (0, 1)]
    assert same == [start == 0, start == 1]


def test_a_folder_with_an_earlier_storey_is_refused(tmp_path):
    (tmp_path / "storey_12.pgm").touch()
    with pytest.raises(PlaneslamError, match=r"already holds results \(storey_12\.pgm\)"):
        prepare_folder(tmp_path)
