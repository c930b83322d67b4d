import struct

import dpkt
import numpy as np
import pytest
from scipy.spatial import cKDTree
from support.bag_files import fingerprint, read
from support.damage import count_refusals

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.sensors.clouds import CloudDecoder

PERIOD = 1327e-6


def packet(number, metres=4.0):
    """A VLP-16's strongest returns, all at one range, by the layout in its manual."""
    blocks = (struct.pack("<HH", 0xEEFF, (number * 12 + k) * 40 % 36000) for k in range(12))
    returns = struct.pack("<HB", round(metres / 0.002), 9) * 32
    return b"".join(block + returns for block in blocks) + struct.pack("<IBB", round(number * PERIOD * 1e6), 0x37, 0x22)


def capture(path, count, writer=dpkt.pcap.Writer, senders=1):
    with path.open("wb") as stream:
        out = writer(stream, snaplen=2000)
        for number in range(count):
            for sender, payload in [(0, bytes(512)), *((k, packet(number, 4.0 + k)) for k in range(senders))]:
                udp = dpkt.udp.UDP(sport=2368, dport=2368, ulen=8 + len(payload), data=payload)
                ip = dpkt.ip.IP(src=bytes((192, 0, 2, 1 + sender)), dst=bytes(4), p=17, data=udp)
                out.writepkt(bytes(dpkt.ethernet.Ethernet(data=ip)), 1000 + number * PERIOD)
    return path


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_capture_is_cut_into_turns(tmp_path, writer):
    got = read(capture(tmp_path / "lidar", 160, writer))
    assert [len(sweep.points) for sweep in got.measurements] == [75 * 384] * 2
    sweep = got.measurements[1]
    assert sweep.stamp == pytest.approx(1000 + 149 * PERIOD, abs=2e-6)
    assert (sweep.times.min(), sweep.times.max()) == pytest.approx((-74 * PERIOD, PERIOD), abs=1e-4)
    ranges = np.linalg.norm(sweep.points, axis=1)
    np.testing.assert_allclose(ranges, 4, atol=0.01)
    np.testing.assert_allclose(np.degrees(np.arcsin(sweep.points[:, 2] / ranges)), 2 * sweep.rings - 15, atol=0.2)


def test_a_second_lidar_on_the_wire_is_left_out(tmp_path):
    both = read(capture(tmp_path / "two", 80, senders=2))
    assert fingerprint(both.measurements) == fingerprint(read(capture(tmp_path / "one", 80)).measurements)
    assert "only 192.0.2.1 is used" in both.warnings


def test_a_capture_without_a_turn_says_so(tmp_path):
    with pytest.raises(PlaneslamError, match="no whole turn"):
        read(capture(tmp_path / "lidar", 3))


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_damaged_capture_gives_sweeps_or_one_line(tmp_path, writer):
    def reader(content):
        (tmp_path / "damaged").write_bytes(content)
        read(tmp_path / "damaged")

    assert count_refusals(reader, capture(tmp_path / "lidar", 42, writer).read_bytes(), 60) > 3


def test_damaged_packets_give_points_or_one_line():
    decoder = CloudDecoder(Notices())

    def reader(content):
        assert np.isfinite(decoder.from_packets([(1000.0, content[::-1])], np.eye(4)).points).all()

    assert count_refusals(reader, packet(0)[::-1], 300) > 50


def test_real_packets_decode_to_their_reference_cloud(data):
    (reference,) = read(data / "lidar/vlp16_packets_reference.pcd").measurements
    sweeps = read(data / "bags/vlp16_packets").measurements
    assert len(sweeps) == 4
    distances, nearest = cKDTree(np.concatenate([sweep.points for sweep in sweeps])).query(reference.points)
    assert np.percentile(distances, 99) < 0.02
    assert (np.concatenate([sweep.rings for sweep in sweeps])[nearest] == reference.rings).mean() > 0.999


def test_the_real_capture_shows_one_still_room(data):
    first, *_, last = read(data / "lidar/vlp16_standing.pcap").measurements
    assert last.stamp - first.stamp == pytest.approx(0.3, abs=0.02)
    assert np.median(cKDTree(first.points).query(last.points)[0]) < 0.02
