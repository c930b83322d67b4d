import json

import numpy as np
import pytest
from support import pcl_files
from support import ros_messages as ros
from support.bag_files import fingerprint, read

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.sensors.measurements import Camera, DepthImage

DEPTH = ros.depth_scene()
INTRINSICS = {"depth.intrinsics": ros.PINHOLE}
TABLE = ros.velodyne_table()
POINTS, RINGS, TIMES = ros.turn()
LINES = "".join(f"{x!r} {y!r} {z!r} 7 0 0 0\n" for x, y, z in POINTS.tolist())
CLOUD_FILES = {
    "ascii.pcd": pcl_files.pcd(TABLE, "ascii"),
    "crlf.pcd": pcl_files.pcd(TABLE, "ascii").replace(b"\n", b"\r\n"),
    "binary.pcd": pcl_files.pcd(TABLE),
    "packed.pcd": pcl_files.pcd(TABLE, "binary_compressed"),
    "ascii.ply": pcl_files.ply(TABLE, "ascii"),
    "little.ply": pcl_files.ply(TABLE),
    "big.PLY": pcl_files.ply(TABLE, "binary_big_endian"),
    "kitti.bin": np.column_stack((POINTS, POINTS[:, 0])).tobytes(),
    "counted.pts": f"{len(POINTS)}\n{LINES}".encode(),
    "windows.pts": LINES.replace(" ", ",").replace("\n", "\r\n").encode("utf-16"),
}


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def tum(folder, listing="1.5 depth/a.png\n1.6 depth/b b.png\n"):
    images = {"depth/a.png": ros.image_file(DEPTH * 5), "depth/b b.png": ros.image_file(DEPTH * 5 + 1)}
    return fill(folder, images | {"depth.txt": listing})


def test_a_tum_sequence_takes_its_published_intrinsics_by_name(tmp_path):
    folder = tum(tmp_path / "rgbd_dataset_freiburg2_desk")
    for path in (folder, folder / "depth", folder / "depth.txt"):
        images = read(path).measurements
        assert [(image.stamp, image.units_per_metre) for image in images] == [(1.5, 5000), (1.6, 5000)]
        assert images[0].camera.fx == pytest.approx(52.09)
        assert images[0].camera.distortion[0] == 0.2312
    assert read(folder, INTRINSICS).measurements[0].camera == Camera(*ros.PINHOLE)
    with pytest.raises(PlaneslamError, match="give --intrinsics"):
        read(tum(tmp_path / "mine"))


@pytest.mark.parametrize(
    "listing",
    [
        "# depth maps\r\nstamp,file\r\n\r\n1.5,depth\\a.png\r\n1.6,depth\\b b.png\r\n".encode("utf-16"),
        '1.6\t"depth/b b.png"\n1.5\tdepth/a.png'.encode("utf-8-sig"),
        '1.49 rgb/a.png 1.5 depth/a.png\n1.59 rgb/b.png 1.6 "depth/b b.png"\n',
    ],
)
def test_every_ordinary_list_gives_the_same_frames(tmp_path, listing):
    expected = fingerprint(read(tum(tmp_path / "clean"), INTRINSICS).measurements)
    assert fingerprint(read(tum(tmp_path / "other", listing), INTRINSICS).measurements) == expected


@pytest.mark.parametrize("spell", [str.upper, str.title, lambda name: name.replace(".txt", ".TXT")])
def test_a_tum_folders_names_may_be_in_any_case(tmp_path, spell):
    files = {"depth/a.png": ros.image_file(DEPTH * 5), "rgb/a.png": ros.image_file(np.zeros((48, 64), np.uint8))}
    files |= {"depth.txt": "1.5 depth/a.png\n", "rgb.txt": "1.5 rgb/a.png\n"}
    folder = fill(tmp_path / spell("freiburg2_desk"), {spell(name): content for name, content in files.items()})
    for path in (folder, folder / spell("depth")):
        (image,) = read(path).measurements
        assert (image.stamp, image.units_per_metre, image.picture.stamp) == (1.5, 5000, 1.5)
        assert image.camera.fx == pytest.approx(52.09)


def test_a_damaged_first_line_is_not_taken_for_a_heading(tmp_path):
    with pytest.raises(PlaneslamError, match="line 1: 'n/a'"):
        read(tum(tmp_path, "n/a depth/a.png\n2 depth/a.png\n"), INTRINSICS)


def test_a_missing_image_is_dropped_and_a_list_of_only_such_is_an_error(tmp_path):
    got = read(tum(tmp_path / "a", "1 depth/a.png\n2 depth/gone.png\n"), INTRINSICS)
    assert (len(got.measurements), got.recording.dropped) == (1, 1)
    with pytest.raises(PlaneslamError, match=r"cannot read .*gone\.png"):
        read(tum(tmp_path / "b", "2 depth/gone.png\n"), INTRINSICS)


def test_images_come_in_natural_order_at_the_rate_and_colour_is_passed_over(tmp_path):
    files = {f"{number}.png": ros.image_file(DEPTH + number) for number in (10, 2, 1)}
    fill(tmp_path, files | {"3.png": ros.image_file(np.zeros((48, 64, 3), np.uint8)), "._1.png": b"junk"})
    got = read(tmp_path, INTRINSICS | {"input.rate": 2})
    assert [(image.stamp, image.depth[0, 0]) for image in got.measurements] == [(0, 1501), (0.5, 1502), (1, 1510)]
    assert (
        read(tmp_path, INTRINSICS | {"input.rate": 2, "input.start": 0.5, "input.duration": 0.5}).recording.frames == 1
    )


@pytest.mark.parametrize(
    "name", ["1700000000.{}", "frame_1700000000{}00", "1700000000{}00000000", "1700000000_{}00000000"]
)
def test_stamps_are_taken_from_names_that_hold_them(tmp_path, name):
    fill(tmp_path, {name.format(tenths) + ".png": ros.image_file(DEPTH) for tenths in (1, 3)})
    assert [image.stamp - ros.T0 for image in read(tmp_path, INTRINSICS).measurements] == pytest.approx(
        [0.1, 0.3], abs=1e-6
    )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "camera.yaml",
            "image_width: 64\nimage_height: 48\ncamera_matrix:\n  data: [60, 0, 31.5, 0, 61, 23.5, 0, 0, 1]",
        ),
        (
            "ir.yml",
            "%YAML:1.0\n---\ncameraMatrix: !!opencv-matrix\n  data: [60., 0., 31.5, 0., 6.1e+01, 23.5, 0., 0., 1.]",
        ),
        ("k.json", json.dumps({"width": 64, "height": 48, "intrinsic_matrix": [60, 0, 0, 0, 61, 0, 31.5, 23.5, 1]})),
    ],
)
def test_a_calibration_beside_the_images_is_used(tmp_path, name, content):
    fill(tmp_path, {"depth/0.png": ros.image_file(DEPTH), name: content, "other.yaml": "a: 1"})
    assert read(tmp_path).measurements[0].camera == Camera(*ros.PINHOLE)


def test_the_real_kinect_stills_come_with_their_lens(data):
    got = read(data / "depth/kinect2_stills")
    assert (len(got.measurements), got.warnings) == (4, "")
    camera = got.measurements[0].camera
    assert (camera.fx, camera.cx, camera.distortion[1]) == pytest.approx((367.358, 265.974, -0.44185), abs=1e-3)


@pytest.mark.parametrize("name", CLOUD_FILES)
def test_every_cloud_format_gives_the_same_points(tmp_path, name):
    fill(tmp_path, {f"{number}_{name}": CLOUD_FILES[name] for number in (9, 10)})
    sweeps = read(tmp_path).measurements
    assert [sweep.stamp for sweep in sweeps] == [0.0, 0.1]
    assert (sweeps[1].points == POINTS).all()
    if name.endswith((".bin", ".pts")):
        assert sweeps[1].rings is sweeps[1].times is None
    else:
        assert (sweeps[1].rings == RINGS).all()
        np.testing.assert_allclose(sweeps[1].times, TIMES, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "options"), [("a.pcd", {"compressed": True}), ("a.pcd", {"write_ascii": True}), ("a.ply", {})]
)
def test_clouds_that_open3d_wrote_are_read(tmp_path, name, options):
    import open3d

    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(POINTS))
    open3d.io.write_point_cloud(str(tmp_path / name), cloud.paint_uniform_color((1, 0, 0)), **options)
    np.testing.assert_allclose(read(tmp_path).measurements[0].points, POINTS, atol=1e-6)


@pytest.mark.parametrize("spell", [str.lower, str.upper])
def test_kittis_times_are_used(tmp_path, spell):
    files = {f"velodyne/00000{k}.bin": CLOUD_FILES["kitti.bin"] for k in (0, 1)} | {"times.txt": "0.0\n1.04e-01\n"}
    fill(tmp_path, {spell(name): content for name, content in files.items()})
    assert [sweep.stamp for sweep in read(tmp_path).measurements] == [0.0, 0.104]


def test_one_pts_file_may_hold_many_sweeps(tmp_path):
    got = read(fill(tmp_path, {"run.pts": CLOUD_FILES["counted.pts"] * 3}) / "run.pts", {"input.rate": 5})
    assert [(sweep.stamp, len(sweep.points)) for sweep in got.measurements] == [(0.0, 960), (0.2, 960), (0.4, 960)]
    assert fingerprint(read(tmp_path, {"input.rate": 5}).measurements) == fingerprint(got.measurements)


def test_a_cameras_organised_clouds_are_depth(tmp_path):
    (image,) = read(fill(tmp_path, {"0.pcd": pcl_files.pcd(ros.camera_table())})).measurements
    assert isinstance(image, DepthImage)
    assert image.camera.fy == pytest.approx(61, abs=1e-3)


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({"notes.txt": "hello"}, "holds no recording"),
        ({"0.png": ros.image_file(np.zeros((4, 4), np.uint8))}, "8-bit or colour"),
        ({"report.json": "{}", "map.ply": CLOUD_FILES["little.ply"], "map.pgm": "P5"}, "results of a run"),
        ({"0.pcd": CLOUD_FILES["binary.pcd"][:-9]}, r"0\.pcd is damaged or cut off"),
        ({"0.pcd": CLOUD_FILES["binary.pcd"].replace(b"WIDTH 960", b"WIDTH 960000000")}, "over the limit"),
        ({"0.bin": bytes(17)}, "damaged or cut off"),
    ],
)
def test_a_folder_that_cannot_be_mapped_says_why(tmp_path, files, said):
    with pytest.raises(PlaneslamError, match=said):
        read(fill(tmp_path, files))
