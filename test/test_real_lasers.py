"""Real robots with cheap lasers, from carlosmccosta/dynamic_robot_localization_tests."""

import json

import numpy as np
import yaml
from PIL import Image

from planeslam_ros.cli.main import main


def mapped(bag, out, *flags):
    assert main(["run", str(bag), "--out", str(out), *flags]) == 0
    return " ".join(json.loads((out / "report.json").read_text())["warnings"])


def test_a_third_of_the_beams_fail_and_the_corridor_keeps_its_walls(data, tmp_path):
    warnings = mapped(data / "bags/urg_corridor.bag", tmp_path / "out", "--duration", "52", "--scan-topic", "/scan")
    cell = yaml.safe_load((tmp_path / "out/map.yaml").read_text())["resolution"]
    assert 30 < (np.array(Image.open(tmp_path / "out/map.pgm")) > 250).sum() * cell**2 < 55
    assert "failed beams" in warnings and "rides" not in warnings


def test_a_real_laser_that_is_stamped_on_receipt_is_found_out(data, tmp_path):
    warnings = mapped(data / "bags/two_lasers.bag", tmp_path / "out", "--duration", "15")
    assert "laser.timing=forwards-to-stamp" in warnings and "frames.base=base_footprint" in warnings
