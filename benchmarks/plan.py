"""Who is measured on what, in parts that can be run alone."""

from collections.abc import Iterator

from benchmarks import cases, long_runs, loops, merges, replays
from benchmarks.cases import LOGS, TRACKED, Case, Source
from benchmarks.runs import Contender, InMap, Ours, Peer, Run
from benchmarks.standalone import Standalone

AUTO = Ours("auto")
NO_IMU = Ours("auto, no IMU", "--no-imu")
IN_MAP = InMap("auto, in map")
LOG_SECONDS = 600  # of each laser log, for the ablations
CONSTRAINED = cases.OFFICE_KINECT, cases.CORRIDOR_LASER, cases.NOISY_LASER
FLAWED = cases.OFFICE_KINECT, cases.OFFICE_VLP16, cases.BLIND_VLP16


def auto(case: Case) -> list[Contender]:
    """Our defaults; also without the IMU, since most peers have none, or without the texture."""
    if case.has_texture:
        return [AUTO, Ours("auto, no texture", "--no-texture")]
    return [AUTO, NO_IMU] if case.has_imu else [AUTO]


def method(name: str) -> Ours:
    """One paper's method."""
    return Ours(name, f"--method {name}")


def papers(case: Case) -> list[Contender]:
    """The papers' methods that suit a case. Where Cho's has an IMU, its baseline follows it."""
    contenders: list[Contender] = []
    for name in case.methods:
        contenders.append(method(name))
        if name == "imu-planes" and case.has_imu:
            contenders.append(Ours(f"{name}, no projection", f"--method {name} --set odometry.projection=false"))
    return contenders


def peers(case: Case) -> list[Contender]:
    """The peers that suit a case."""
    return [Peer(name, voxel, case.reach, on_phone=case in cases.PHONE) for name, voxel in case.voxels.items()]


def constraints(case: Case) -> list[Contender]:
    """Nashed's three kinds of null-space constraint, without loops, which would hide the difference."""
    flags = "--method rank-deficient --no-loops" + (f" --duration {LOG_SECONDS}" if case in LOGS else "")
    return [Ours(kind, f"{flags} --set odometry.null_space={kind}") for kind in ("soft", "hard", "none")]


def sources(contender: Contender, case: Case) -> tuple[Source, ...]:
    """The case's seeds, or the first for a slow peer."""
    return case.sources[:1] if contender.label in case.slow else case.sources


def compared(case: Case) -> list[Run]:
    """All the runs of a case's table."""
    return _runs((*peers(case), *auto(case), *papers(case)), case)


def _runs(contenders: tuple[Contender, ...], case: Case) -> list[Run]:
    return [(contender, source) for contender in contenders for source in sources(contender, case)]


RUN_PARTS = "compare", "in-map", "flaws", "ablations", "long"


def runs(part: str) -> Iterator[tuple[str, list[Run]]]:
    """The runs of one of `RUN_PARTS`, under the name of their case. No run is in two parts."""
    if part == "compare":
        yield from ((case.name, compared(case)) for case in (*LOGS, *TRACKED))
    elif part == "in-map":
        yield from ((case.name, _runs((IN_MAP,), case)) for case in TRACKED)
    elif part == "flaws":
        for case in FLAWED:
            yield case.name, [(AUTO, each) for each in cases.by_flaw(case).values() if each not in case.sources]
    elif part == "ablations":
        yield from ((case.name, _runs(tuple(constraints(case)), case)) for case in (*LOGS, *CONSTRAINED))
    elif part == "long":
        for group in long_runs.GROUPS:
            yield group[0][1].label, [(AUTO, source) for _, source in group]


def scale(name: str) -> Standalone:
    """One of the cases of `benchmarks.scale`."""
    return Standalone("scale", (name,))


def loop_trials(walks: str) -> Standalone:
    """Every detector on one pair of walks."""
    return Standalone("loops", (walks,))


def merge(cut: str) -> Standalone:
    """One way to cut the Intel log into parts."""
    return Standalone("merges", (cut,))


def live(rig: str, layout: str) -> Standalone:
    """One rig's replay through the nodes."""
    return Standalone("live", (rig, layout))


PROGRAMS = {
    "loops": [loop_trials(walks) for walks in loops.WALKS],
    "merges": [merge(cut) for cut in merges.CUTS],
    "live": [live(rig, layout) for rig in replays.RIGS for layout in replays.LAYOUTS],
    "large": [scale("campus"), scale("pauses")],
    "warehouse": [scale("warehouse")],
    "hours": [scale("mapping"), scale("localising")],
}
"""The parts that are programs of their own."""
ONE_AT_A_TIME = "live", "large", "warehouse", "hours"
"""These parts measure latency, or go on with what an earlier program left."""
PARTS = (*RUN_PARTS, *PROGRAMS)
