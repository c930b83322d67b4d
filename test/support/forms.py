"""The simulator's measurements in the other forms in which drivers and apps give them."""

import numpy as np
from support import ros_messages as ros

from planeslam_ros.geometry import pose
from planeslam_ros.sensors.measurements import DepthImage, ImuSample
from planeslam_ros.simulation.cameras import BODY_FROM_OPTICAL
from planeslam_ros.simulation.sensor import EPOCH

EYE = np.eye(4)


def multi_echo(scan, frame="laser"):
    """Every third beam has a second echo from farther away, and one without a return has none."""
    beams = [[r, r + 1.5][: 1 + (k % 3 == 0)] if not np.isnan(r) else [] for k, r in enumerate(scan.ranges)]
    fields = {name: getattr(scan, name) for name in ("angle_min", "angle_increment", "time_increment")}
    fields |= {"range_min": scan.range_min, "range_max": scan.range_max, "header": ros.header(scan.stamp, frame)}
    return ros.make("sensor_msgs/msg/MultiEchoLaserScan", fields | {"ranges": [{"echoes": each} for each in beams]})


def scan_table(scan, cloud_from_laser=EYE, timed=True, missing=None):
    """As laser_geometry makes it. Beams without a return are left out, or else get the range `missing`."""
    beams = np.arange(len(scan.ranges))
    angles, seen = scan.angle_min + scan.angle_increment * beams, np.isfinite(scan.ranges)
    ranges = np.where(seen, scan.ranges, missing or 0.0)
    points = pose.apply(cloud_from_laser, np.c_[ranges * np.cos(angles), ranges * np.sin(angles), 0 * beams])
    times = {"stamps": beams * scan.time_increment} if timed else {}
    table = ros.table(points, [*ros.XYZ, *((name, "<f4") for name in times)], **times)
    return table[seen] if missing is None else table


def scan_cloud(scan, frame="laser", **options):
    return ros.cloud(scan_table(scan, **options), scan.stamp, frame)


def depth_table(image, x_forward=False, organised=True):
    """Gazebo's has x forward and infinities in its holes; a RealSense's is not organised, and leaves its holes out."""
    rows, columns = np.indices(image.depth.shape)
    camera, z = image.camera, image.depth / image.units_per_metre
    points = np.dstack(((columns - camera.cx) / camera.fx * z, (rows - camera.cy) / camera.fy * z, z))
    points = points @ BODY_FROM_OPTICAL[:3, :3].T if x_forward else points
    points[z == 0] = np.inf
    return ros.table(points if organised else points[z > 0])


def write_stray(folder, measurements, in_g=False, npy=False, per_frame=False):
    """A Stray Scanner folder. The left quarter of each image is too far, and of less than high confidence.

    Its poses are nonsense. The IMU's samples must be along the axes of the base that the images' mount is on.
    """
    (folder / "depth").mkdir(parents=True)
    (folder / "confidence").mkdir()
    images = [each for each in measurements if isinstance(each, DepthImage)]
    frames = [
        "timestamp, frame, x, y, z, qx, qy, qz, qw"
        + per_frame * ", fx, fy, cx, cy, distortion_center_x, distortion_center_y"
    ]
    for number, image in enumerate(images):
        camera, width = image.camera, image.depth.shape[1]
        confidence = np.full(image.depth.shape, 2, np.uint8)
        confidence[:, : width // 4] = number % 2
        depth = np.where(confidence == 2, image.depth, image.depth + 300)
        if npy:
            np.save(folder / f"depth/{number:06d}.npy", depth)
        else:
            (folder / f"depth/{number:06d}.png").write_bytes(ros.image_file(depth))
        (folder / f"confidence/{number:06d}.png").write_bytes(ros.image_file(confidence))
        scale = 1920 / width
        fx, fy, cx, cy = (
            camera.fx * scale,
            camera.fy * scale,
            (camera.cx + 0.5) * scale - 0.5,
            (camera.cy + 0.5) * scale - 0.5,
        )
        frames.append(
            f"{image.stamp - EPOCH}, {number:06d}, nan, 9, 9, 0, 0, 0, 0" + per_frame * f", {fx}, {fy}, {cx}, {cy}, , "
        )
    (folder / "odometry.csv").write_text("\n".join(frames) + "\n")
    (folder / "camera_matrix.csv").write_text(f"{fx}, 0.0, {cx}\n0.0, {fy}, {cy}\n0.0, 0.0, 1.0")
    device_from_base = np.array([[0, -1, 0], [-1, 0, 0], [0, 0, -1]]) @ images[0].base_from_sensor[:3, :3].T
    lines = ["timestamp, a_x, a_y, a_z, alpha_x, alpha_y, alpha_z"]
    for sample in (each for each in measurements if isinstance(each, ImuSample)):
        turn = device_from_base @ sample.base_from_sensor[:3, :3]
        row = sample.stamp - EPOCH, *(-turn @ sample.accel / (9.80665 if in_g else 1)), *(turn @ sample.gyro)
        lines.append(", ".join(map(str, row)))
    (folder / "imu.csv").write_text("\n".join(lines) + "\n")
    return folder
