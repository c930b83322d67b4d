import dataclasses

import pytest
from support.damage import count_refusals

from planeslam_ros import config, limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.settings import METHODS, Settings


@pytest.fixture
def load(tmp_path):
    def loaded(content, overrides=None):
        (tmp_path / "s.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return config.load_settings(tmp_path / "s.yaml", overrides)

    return loaded


def test_overrides_beat_the_file_which_beats_the_preset(load):
    assert load("method: direct-depth").depth.min_range == 0.5 != Settings().depth.min_range
    written = "method: direct-depth\ndepth: {min_range: 0.6}"
    assert load(written).depth.min_range == 0.6
    assert load(written, {"depth.min_range": "0.7"}).depth.min_range == 0.7


@pytest.mark.parametrize("method", METHODS)
def test_written_settings_read_back_the_same(load, method):
    changes = {"method": method, "imu.mount": "1,2,3,0,0,1e-7", "frames.base": "no", "input.imu_topic": "/é #1"}
    changes |= {"laser.robot/rear.mount": "1 0 0 0 0 3", "input.scan_topic": ["/a", "/b"]}
    settings = config.load_settings(None, changes)
    assert load(config.to_yaml(settings)) == settings


def test_a_runs_own_file_does_not_undo_another_method(load):
    written = config.to_yaml(config.load_settings(None, {"map.voxel": 0.2}))
    assert load(written, {"method": "e-slam"}) == config.load_settings(None, {"map.voxel": 0.2, "method": "e-slam"})


def test_a_sensors_own_settings_go_by_its_frame(load):
    settings = load("laser: {max_range: 9, time_offset: 2, rear: {clear_range: 1}, front: {max_range: 5}}")
    labels = ("", settings.label("laser", "front", first=True), settings.label("laser", "rear", first=False))
    sections = [settings.of("laser", label) for label in labels]
    assert [(own.max_range, own.time_offset, own.clear_range) for own in sections] == [(9, 2, 5), (5, 2, 5), (9, 0, 1)]


def test_every_default_is_allowed_and_described():
    for key, declaration in config.declarations().items():
        assert config.checked(key, declaration.default) == declaration.default
        assert declaration.description.endswith(".")


@pytest.mark.parametrize(
    "content",
    [
        "map:\n  voxel: 0.2\nimu:\n  enabled: false\n",
        "map.voxel: 2e-1\nimu.enabled: No\ndepth:\n",
        "# mine\r\n\r\nmap:\r\n\tvoxel: '0.2'  # m\r\nimu: {enabled: off}\r\n".encode("utf-8-sig"),
        "map: {voxel: 0.2}\nimu: {enabled: FALSE}".encode("utf-16"),
        "/**:\n  ros__parameters:\n    map:\n      voxel: 0.2\n    imu.enabled: false\n",
    ],
)
def test_every_ordinary_form_gives_the_same_settings(load, content):
    default = Settings()
    changed = {
        "map": dataclasses.replace(default.map, voxel=0.2),
        "imu": dataclasses.replace(default.imu, enabled=False),
    }
    assert load(content) == dataclasses.replace(default, **changed)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("\ndepth: {voxle: 1}", "line 2: unknown setting 'depth.voxle'; did you mean depth.voxel"),
        ("resolution: 0.1", "did you mean map.resolution"),
        ("depht: {max_range: 3}", "did you mean depth.max_range"),
        ("laser.rear.muont: 1", "did you mean laser.rear.mount"),
        ("depth.rear.min_range: 5", "less than depth.rear.max_range"),
        ("map.voxel: 7", "a number from 0.01 to 1"),
        ("map.voxel: nan", "a number from"),
        ("odometry.window: 2.5", "a whole number"),
        ("method: best", "one of auto, direct-depth"),
        ("imu.enabled: maybe", "true or false"),
        ("imu.mount: [1, 2, 3]", "6 numbers"),
        ("depth: {min_range: 5, max_range: 2}", "less than depth.max_range"),
        ("map: {voxel: 0.1}\nmap.voxel: 0.2", "line 2: map.voxel is given twice"),
        ("map: {voxel", "not valid YAML"),
        ("depth:\n\tvoxel: 0.1\n  max_range: 3", "not tabs"),
        ("frames.base:", "must be text, not ''"),
        ("- voxel", "holds no settings"),
        ("frames.base: &a [*a, *a]", "must be text"),
        ("a: &a {}\nb: &b {" + "x: *a, " * 200 + "}\nc: {" + "x: *b, " * 200 + "}", "aliases multiply"),
        ("a: &a {a: *a, b: *a}", "unknown setting"),
        ("a:\n" + "- " * 1500, "not valid YAML"),
        ("#" * (limits.SETTINGS.most + 1), "over the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_a_wrong_setting_is_named_with_its_remedy(load, content, said):
    with pytest.raises(PlaneslamError, match=said):
        load(content)


def test_settings_of_another_version_can_be_read_in_part():
    assert config.parse("map: {voxel: 0.2, novelty: 1}", "a map", skip_unknown=True) == {"map.voxel": 0.2}


def test_damage_gives_settings_or_one_line(load):
    assert count_refusals(load, b"method: e-slam\nimu:\n  mount: [1, 2, 3, 0, 0, 0]\nodometry: {window: 9}\n", 200) > 50


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("/**:\n  ros__parameters:\n    map:\n\tresolution: 0.1", "line 4: unknown setting 'resolution'; indent with"),
        ("map:\n  resolution: \x1b[32m0.1", "line 2: a control character"),
    ],
)
def test_a_fault_that_cannot_be_seen_is_named(content, said):
    with pytest.raises(PlaneslamError, match=said):
        config.parse(content, "robot.yaml")
