import json

import numpy as np
import pytest
import yaml
from support import pose_files
from support import ros_messages as ros
from support.bag_files import read
from support.damage import count_refusals

from planeslam_ros import config
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.calibration import read_calibration
from planeslam_ros.sensors.cameras import Calibration, decode_camera_info
from planeslam_ros.sensors.measurements import Camera

K = [60.0, 0.0, 31.5, 0.0, 61.0, 23.5, 0.0, 0.0, 1.0]
D = [0.1, -0.2, 0.003, -0.004, 0.05]
ROWS = np.reshape(K, (3, 3)).tolist()
CAMERA = Camera(*ros.PINHOLE, tuple(D))
PLAIN = f"camera_matrix: {K}\n"
OPENCV = f"""%YAML:1.0
---
image_width: 64
image_height: 48
camera_matrix: !!opencv-matrix
   rows: 3
   cols: 3
   dt: d
   data: [ 60., 0., 31.5, 0., 6.1e+01,
       23.5, 0., 0., 1. ]
dist: !!opencv-matrix
   rows: 5
   cols: 1
   dt: d
   data: {D}
fisheye_model: 0
avg_reprojection_error: 0.3
"""
XML = """<?xml version="1.0"?>
<opencv_storage>
<camera_matrix type_id="opencv-matrix"><rows>3</rows><cols>3</cols><dt>d</dt>
  <data>
    60. 0. 31.5 0. 61. 23.5 0. 0. 1.</data></camera_matrix>
<D type_id="opencv-matrix"><rows>5</rows><cols>1</cols><dt>d</dt><data>0.1 -0.2 0.003 -0.004 0.05</data></D>
</opencv_storage>
"""


def info(**changes):
    """A camera_info's fields in their order."""
    roi = {"x_offset": 0, "y_offset": 0, "height": 0, "width": 0, "do_rectify": False}
    fields = {"header": ros.header(ros.T0, "camera"), "height": 48, "width": 64, "distortion_model": "plumb_bob"}
    fields |= {"d": D, "k": K, "r": np.eye(3).ravel().tolist(), "p": [70.0, 0.0, 30.0, 0.0] * 3}
    return fields | {"binning_x": 0, "binning_y": 0, "roi": roi} | changes


def kalibr(topic="/camera/depth/image", **changes):
    fields = {"T_cam_imu": np.eye(4).tolist(), "cam_overlaps": [], "camera_model": "pinhole"}
    fields |= {"distortion_coeffs": D[:4], "distortion_model": "radtan", "intrinsics": list(ros.PINHOLE)}
    return fields | {"resolution": [64, 48], "rostopic": topic, "timeshift_cam_imu": 0.01} | changes


ROS1_INFO = {name.upper() if len(name) == 1 else name: value for name, value in info().items()}
FORMS = {
    **{
        f"{name}.yaml": PLAIN + f"{name}: {D}"
        for name in ("dist_coeff", "dist", "D", "distCoeffs", "distortion", "dist_coefs", "distortion_coefficients")
    },
    "dumped.yaml": yaml.dump({"camera_matrix": ROWS, "dist_coeff": [D]}),
    "dumped.json": json.dumps({"ret": 0.3, "mtx": ROWS, "dist": [D], "rvecs": [[[1], [2], [3]]]}),
    "ost.yaml": yaml.dump(
        {"camera_name": "a", "distortion_model": "plumb_bob", "projection_matrix": {"data": info()["p"]}}
        | {"camera_matrix": {"rows": 3, "cols": 3, "data": K}, "distortion_coefficients": {"rows": 1, "data": D}}
    ),
    "sensor.yaml": yaml.dump(
        {"sensor_type": "camera", "T_BS": {"cols": 4, "rows": 4, "data": [1] * 16}, "camera_model": "pinhole"}
        | {"intrinsics": list(ros.PINHOLE), "distortion_model": "radial-tangential", "distortion_coefficients": D}
    ),
    "opencv.YML": OPENCV,
    "comment.yml": "# of 3 May\n\n" + OPENCV,
    "opencv.xml": XML,
    "opencv.json": '{\n// a comment\n"K": {"type_id": "opencv-matrix", "data": ' + f'{K}}}, "D": {D}}}',
    "by_columns.json": json.dumps({"intrinsic_matrix": np.transpose(ROWS).ravel().tolist(), "coeffs": D}),
    "by_rows.json": json.dumps({"intrinsic_matrix": ROWS, "coeffs": D}),
    "keys.yaml": "".join(
        f"Camera.{key}: {value}\n"
        for key, value in zip(["fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3"], (*ros.PINHOLE, *D), strict=True)
    ),
    "two.yaml": f"rgb_K: {[9 * value for value in K]}\nrgb_D: [1, 0, 0, 0, 0]\ndepth_K: {K}\ndepth_D: {D}",
    "ros1.txt": "WARNING: no messages received\n" + pose_files.echo([pose_files.as_ros1(ROS1_INFO)] * 2),
    "ros2.yaml": pose_files.echo([info()] * 2)[:-50],
    "camera_info": pose_files.echo([info()]) * 600,
    "ros1.csv": pose_files.ros1_csv([ROS1_INFO] * 2),
    "reordered.csv": "\n".join(",".join(line.split(",")[::-1]) for line in pose_files.ros1_csv([ROS1_INFO]).split()),
    "spreadsheet.csv": pose_files.ros2_csv([info()]).replace(",", ";").replace(".", ",").upper(),
    "ros2.csv": pose_files.ros2_csv([info()] * 2),
}


@pytest.fixture
def folder(tmp_path):
    def read_with(files):
        (tmp_path / "0.png").write_bytes(ros.image_file(ros.depth_scene()))
        for name, content in files.items():
            (tmp_path / name).write_text(content)
        return read(tmp_path)

    return read_with


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_camera_with_its_lens(folder, name):
    got = folder({name: FORMS[name]})
    assert (got.measurements[0].camera, got.warnings) == (CAMERA, "")
    assert f"taken from {name}, with its distortion" in got.notes


def test_settings_and_notes_are_no_calibrations(folder):
    others = {"config.yaml": config.to_yaml(config.load_settings()), "a.yaml": "top_k: 5", "README.txt": "fx: 525"}
    assert folder(others | {"ros2.csv": FORMS["ros2.csv"]}).measurements[0].camera == CAMERA


def test_of_kalibrs_cameras_the_depth_cameras_is_taken_and_scaled_to_the_images(folder):
    own = kalibr(intrinsics=[120, 122, 63.5, 47.5], resolution=[128, 96])
    chain = yaml.dump({"cam0": kalibr("/fisheye/image", distortion_model="equidistant"), "cam1": own})
    got = folder({"camchain.yaml": chain, "camchain-imucam.yaml": chain, "imu.yaml": "model: calibrated"})
    assert (got.measurements[0].camera, got.warnings) == (Camera(*ros.PINHOLE, tuple(D[:4])), "")


def test_an_echoed_camera_info_is_cropped_and_binned_as_the_message_is(tmp_path):
    fields = info(binning_x=2, binning_y=2, roi={"x_offset": 4, "y_offset": 2, "height": 40, "width": 56})
    (tmp_path / "info.yaml").write_text(pose_files.echo([fields]))
    expected = Calibration(Camera(30, 30.5, 13.75, 10.75, tuple(D)), 28, 20)
    assert read_calibration(tmp_path / "info.yaml") == expected
    assert decode_camera_info(ros.make("sensor_msgs/msg/CameraInfo", fields), False) == expected


def test_four_coefficients_without_a_model_may_be_a_fisheyes(folder):
    got = folder({"camera.yaml": f"K: {K}\nD: {D[:4]}"})
    assert got.measurements[0].camera.distortion == tuple(D[:4])
    assert "cv2.fisheye" in got.warnings


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (PLAIN + "radial_distortion: [0.1, -0.2]", "radial_distortion looks like lens distortion"),
        (PLAIN + f"my_lens_coeffs: {D}", "my_lens_coeffs looks like"),
        (PLAIN + "distortion: {a: 0.1, b: 0.2}", "a looks like"),
        (PLAIN + "dist:", "dist has no value"),
        (PLAIN + "dist: 0.1", "dist looks like"),
        (PLAIN + f"D: {D}\nk4: 0.3", "k4 looks like"),
        (PLAIN + f"D: {D}\ndist: [0.3, 0, 0, 0, 0]", "D and dist are both given"),
        (PLAIN + f"D: {[*D, 0, 0, 0, 0.1, 0, 0, 0]}", "thin-prism"),
        (PLAIN + "D: [0,1, -0,2, 0, 0, 0, 0]", "with decimal points"),
        (PLAIN + "D: [0.1, oops, 0, 0]", "D holds 'oops'"),
        (PLAIN + f"D: {D}\ndistortion_model: division", "lens model division cannot be applied"),
        (OPENCV.replace("fisheye_model: 0", "fisheye_model: 1"), "lens model fisheye"),
        (yaml.dump({"cam0": kalibr(distortion_model="equidistant")}), "lens model equidistant"),
        (yaml.dump({"cam0": kalibr(camera_model="omni", intrinsics=[1, *ros.PINHOLE])}), "lens model omni"),
        (yaml.dump({"cam0": kalibr("/left"), "cam1": kalibr("/right")}), "several cameras, such as cam0 and cam1"),
        (pose_files.echo([info(distortion_model="equidistant", d=[0.0] * 4)]), "lens model equidistant"),
        (pose_files.echo([info(k=[0.0] * 9)]), "not calibrated"),
        (yaml.dump({"camera_matrix": np.array(ROWS)}), "tolist"),
        (f"camera_matrix: {K[:8]}", "camera_matrix has 8 numbers"),
        (f"camera_matrix: {K[::-1]}", "not of the form"),
        (PLAIN + "image_width: wide", "image_width holds 'wide'"),
        (PLAIN + "  b: [", "line 2: not valid YAML"),
        (f"M1: {K}", r"no calibration file \(camera.yaml shows no camera matrix"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_cannot_be_applied_is_refused_with_its_true_cause(folder, content, said):
    with pytest.raises(PlaneslamError, match=said):
        folder({"camera.yaml": content})


@pytest.mark.parametrize(
    "changes", [{"distortion_model": "Kannala Brandt4"}, {"distortion_model": "division"}, {"d": [0.1] * 12}]
)
def test_a_message_with_such_a_lens_is_refused_unless_its_images_are_rectified(changes):
    message = ros.camera_info(**{"d": D} | changes)
    with pytest.raises(PlaneslamError, match="cannot be applied"):
        decode_camera_info(message, rectified=False)
    assert decode_camera_info(message, rectified=True).camera == Camera(*ros.PINHOLE)


@pytest.mark.parametrize("name", ["comment.yml", "opencv.xml", "keys.yaml", "ros1.csv", "ros2.csv"])
def test_damage_gives_a_calibration_or_one_line(tmp_path, name):
    def calibrate(content):
        (tmp_path / name).write_bytes(content)
        read_calibration(tmp_path / name)

    assert count_refusals(calibrate, FORMS[name].encode(), 25) > 3
