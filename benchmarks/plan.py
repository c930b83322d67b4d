"""Who is measured on what, in parts that can be run alone."""

from collections.abc import Iterator

from benchmarks import long_runs
from benchmarks.cases import CORRIDOR_LASER, LOGS, OFFICE_KINECT, TRACKED, Case, Source
from benchmarks.runs import Contender, InMap, Ours, Peer

AUTO = Ours("auto")
IN_MAP = InMap("auto, in map")
LOG_SECONDS = 600  # of each laser log, for the ablations


def auto(case: Case) -> list[Contender]:
    """Our defaults; also without the IMU, since most peers have none, or without the texture."""
    if case.has_texture:
        return [AUTO, Ours("auto, no texture", "--no-texture")]
    return [AUTO, Ours("auto, no IMU", "--no-imu")] if case.has_imu else [AUTO]


def method(name: str) -> Ours:
    """One paper's method."""
    return Ours(name, f"--method {name}")


def papers(case: Case) -> list[Contender]:
    """The papers' methods that suit a case."""
    return [method(name) for name in case.methods]


def peers(case: Case) -> list[Contender]:
    """The peers that suit a case."""
    return [Peer(name, voxel, case.reach) for name, voxel in case.voxels.items()]


def projections() -> list[Contender]:
    """Cho's method and its baseline."""
    return [Ours("on", method("imu-planes").flags), Ours("off", "--method imu-planes --set odometry.projection=false")]


def constraints(case: Case) -> list[Contender]:
    """Nashed's three kinds of null-space constraint, without loops, which would hide the difference."""
    flags = "--method rank-deficient --no-loops" + (f" --duration {LOG_SECONDS}" if case in LOGS else "")
    return [Ours(kind, f"{flags} --set odometry.null_space={kind}") for kind in ("soft", "hard", "none")]


CONSTRAINED = (OFFICE_KINECT, CORRIDOR_LASER, *LOGS)
PARTS = ("auto", "in-map", "long", "papers", "ablations", "peers")


def runs(part: str) -> Iterator[tuple[Contender, Source]]:
    """The runs of one of `PARTS`."""
    if part == "long":
        yield from ((AUTO, source) for group in long_runs.GROUPS for _, source in group)
        return
    if part == "ablations":
        entries = [(OFFICE_KINECT, projections()), *((case, constraints(case)) for case in CONSTRAINED)]
    elif part == "in-map":
        entries = [(case, [IN_MAP]) for case in TRACKED]
    else:
        entered = {"auto": auto, "papers": papers, "peers": peers}[part]
        entries = [(case, entered(case)) for case in (*TRACKED, *LOGS)]
    for case, contenders in entries:
        yield from ((contender, source) for source in case.sources for contender in contenders)
