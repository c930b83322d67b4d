"""Imports run one way, only the nodes know ROS, and every threshold is explained."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import planeslam_ros
from planeslam_ros.nodes.bringup.main import NODES

PACKAGE = Path(planeslam_ros.__file__).parent
LAYERS = (
    ("errors", "kernel_cache", "heap", "settings"),
    ("limits", "compiled"),
    ("text",),
    ("config",),
    ("geometry",),
    ("sensors",),
    ("frontend", "inertial"),
    ("odometry",),
    ("mapping", "calibration"),
    ("recordings", "simulation"),
    ("results",),
    ("tracking",),
    ("pipeline", "warmup"),
    ("api", "cli"),
    ("nodes", "__main__"),
)
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
ROS = {"rclpy", "tf2_ros", "message_filters", "sensor_msgs", "sensor_msgs_py", "launch", "launch_ros"}
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def tree(path):
    return ast.parse(path.read_text())


def modules_of(part):
    return [path for path in MODULES if part_of(path) == part]


def imports(path):
    for node in ast.walk(tree(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


@pytest.mark.parametrize("part", sorted({part_of(path) for path in MODULES}))
def test_imports_run_one_way(part):
    names = [name for path in MODULES if part_of(path) == part for name in imports(path)]
    used = {name[1] for name in names if name[0] == "planeslam_ros"} - {part, "__version__"}
    assert {other for other in used if RANK[other] >= RANK[part]} == set()
    assert part == "nodes" or not ROS & {name[0] for name in names}
    assert not {"pickle", "marshal", "shelve"} & {name[0] for name in names}


INNER_LAYERS = {
    "odometry": (
        ("outputs", "level"),
        ("record", "odom_frame", "blindness", "clocks", "matching"),
        ("filter",),
        ("estimators",),
        ("frame_log", "keyframe_policy", "lift"),
        ("session",),
        ("preprocessing",),
        ("odometry",),
    ),
    "nodes": (("base",), ("transport", "bringup"), ("outputs",), (*NODES, "__main__")),
}


@pytest.mark.parametrize("part", INNER_LAYERS)
def test_imports_run_one_way_inside_odometry_and_the_nodes(part):
    rank = {name: rank for rank, layer in enumerate(INNER_LAYERS[part]) for name in layer}
    wrong = []
    for path in (path for path in modules_of(part) if path != PACKAGE / part / "__init__.py"):
        own = path.relative_to(PACKAGE / part).parts[0].removesuffix(".py")
        used = {name[2] for name in imports(path) if name[:2] == ["planeslam_ros", part]} - {own}
        wrong += [(path.name, other) for other in used if rank[other] >= rank[own]]
    assert wrong == []


def test_the_top_of_nodes_holds_one_file_a_node():
    assert {path.stem for path in (PACKAGE / "nodes").glob("*.py")} == {*NODES, "__init__", "__main__"}
    for name, kind in NODES.items():
        classes = [node.name for node in tree(PACKAGE / "nodes" / f"{name}.py").body if isinstance(node, ast.ClassDef)]
        assert classes == [kind]


def test_only_the_filter_writes_its_state_and_only_the_monitor_its_trust():
    """The filter's public arrays are read-only, so the way in would be a private name."""
    owners = {"_state": "eskf.py", "_covariance": "eskf.py", "_poses": "eskf.py"}
    trust = {"noise_scale", "imu_usable"}
    for path in modules_of("odometry"):
        for node in (node for node in ast.walk(tree(path)) if isinstance(node, ast.Attribute)):
            assert owners.get(node.attr, path.name) == path.name, (path.name, node.attr)
            assert not (node.attr in trust and isinstance(node.ctx, ast.Store)) or path.name == "consistency.py"


def test_each_kalman_update_is_made_in_the_filters_folder_or_by_autos_one_step():
    callers = {path for path in modules_of("odometry") if re.search(r"filter_?\.update\(", path.read_text())}
    assert {path.name for path in callers if path.parent.name != "filter"} == {"auto.py"}


ESTIMATING = ("frontend", "inertial", "odometry", "calibration", "mapping", "nodes")


@pytest.mark.parametrize("part", ESTIMATING)
def test_the_names_are_the_fields_own(part):
    retired = re.compile(r"doubt|surprise|felt|judge|settle|wildest|upheaval|whereabouts|ballot", re.IGNORECASE)
    names = (
        getattr(node, field, None)
        for path in modules_of(part)
        for node in ast.walk(tree(path))
        for field in ("id", "attr", "name", "arg")
    )
    assert {name for name in names if isinstance(name, str) and retired.search(name)} == set()


def test_no_two_classes_of_the_stages_share_a_name():
    paths = (path for part in ESTIMATING for path in modules_of(part))
    names = Counter(node.name for path in paths for node in tree(path).body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("part", ESTIMATING)
def test_every_constant_is_explained(part):
    """By a comment on its line or just above it, or by a docstring below it. A layout, with its names, needs none."""
    bare = []
    for path in modules_of(part):
        lines = ["", *path.read_text().splitlines(), ""]
        for node in (node for node in tree(path).body if isinstance(node, ast.Assign | ast.AnnAssign)):
            has_number = any(type(getattr(each, "value", None)) in (int, float) for each in ast.walk(node))
            commented = lines[node.lineno - 1].startswith("#") or "#" in "".join(
                lines[node.lineno : node.end_lineno + 1]
            )
            explained = commented or lines[node.end_lineno + 1].startswith('"""')
            is_layout = re.search(r"\b(slice|dtype|Table|Driver)\(|[\"{]", ast.unparse(node).replace("'", '"'))
            if has_number and not explained and not is_layout:
                bare.append(f"{path.name}: {lines[node.lineno]}")
    assert bare == []
