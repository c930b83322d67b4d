"""What each measured table holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import mean

from benchmarks import cases, long_runs, loops, merges, plan, replays, scale
from benchmarks.cases import FR1, FR3, LOGS, OFFICE_KINECT, OFFICE_VLP16, REAL, SIMULATED, TRACKED, Case
from benchmarks.pages import Rows, number
from benchmarks.runs import Contender, require_one_sitting
from planeslam_ros.mapping.loops.detectors import DETECTORS

HEADLINES = {
    "Real: a 72 s walk with a phone's LiDAR and IMU": cases.PHONE_LONG,
    "Real: a 16 s walk with the same": cases.PHONE_SHORT,
    "Real: TUM fr1_xyz, a Kinect": FR1,
    "Real: Intel Research Lab, a 2D laser and wheels": cases.INTEL,
    "Real: ACES, a 2D laser and wheels": cases.ACES,
    "Simulated: an office floor, a Kinect v2 at half size and an IMU": OFFICE_KINECT,
    "Simulated: the same floor, a VLP-16 and an IMU": OFFICE_VLP16,
    "Simulated: a blind corridor, a VLP-16 and an IMU": cases.BLIND_VLP16,
}


@dataclass(frozen=True)
class Cells:
    """One contender's figures on all of a case's seeds, as text. A figure that it lacks is left blank."""

    contender: Contender
    case: Case

    def values(self, key: str) -> list[float]:
        """One for each seed."""
        runs = [self.contender.figures(source) for source in plan.sources(self.contender, self.case)]
        return [run[key] for run in runs if key in run]

    def mean(self, key: str, scale: float = 1.0) -> str:
        """The mean over the seeds."""
        return number(scale * mean(values)) if (values := self.values(key)) else ""

    def spread(self, key: str) -> str:
        """The mean, then the least and the greatest."""
        values = self.values(key)
        return self.mean(key) + (f" ({number(min(values))} to {number(max(values))})" if len(values) > 1 else "")


def headlines() -> Rows:
    """The README's: `auto` beside the most exact peer."""
    yield "Recording", "Error, m", "Without the IMU, m", "Time, ms", "The most exact peer: error, time"
    for title, case in HEADLINES.items():
        require_one_sitting(plan.compared(case))
        auto = Cells(plan.AUTO, case)
        if case in LOGS:
            yield title, f"{auto.values('translation')[0]:.4f}", "", auto.mean("tracking_ms"), "none reads 2D scans"
            continue
        best = min((Cells(peer, case) for peer in plan.peers(case)), key=lambda c: mean(c.values("live_ate_rmse")))
        peer = f"{best.contender.label}: {best.mean('live_ate_rmse')} m, {best.mean('tracking_ms')} ms"
        unaided = Cells(plan.NO_IMU, case).mean("live_ate_rmse") if case.has_imu else ""
        yield title, auto.mean("live_ate_rmse"), unaided, auto.mean("tracking_ms"), peer


def comparison(case: Case) -> Rows:
    """Everyone on one case."""
    require_one_sitting(plan.compared(case))
    yield "", "ATE, m", "Live ATE, m", "RPE, m", "RPE, degrees", "Degenerate, %", "Tracking, ms", "Memory, MB"
    for contender in (*plan.auto(case), *plan.papers(case), *plan.peers(case)):
        cells = Cells(contender, case)
        label = contender.label + (", first seed" if contender.label in case.slow else "")
        final = cells.spread("ate_rmse") if cells.values("keyframes") else ""  # a peer's is its live one
        drift = map(cells.mean, ("live_rpe_translation", "live_rpe_rotation_deg"))
        costs = map(cells.mean, ("tracking_ms", "memory_mb"))
        yield label, final, cells.spread("live_ate_rmse"), *drift, cells.mean("degenerate_share", 100), *costs


def in_map() -> Rows:
    """The live pose in `map`."""
    yield "Case", "ATE, m", "Worst error, m"
    for case in TRACKED:
        yield case.name, *map(Cells(plan.IN_MAP, case).mean, ("ate_rmse", "ate_max"))


def flaws() -> Rows:
    """What walls out of true and a poor IMU each cost."""
    yield "Case", *cases.by_flaw(plan.FLAWED[0])
    for case in plan.FLAWED:
        yield case.name, *(number(plan.AUTO.figures(each)["live_ate_rmse"]) for each in cases.by_flaw(case).values())


def logs() -> Rows:
    """The laser logs, by their relations."""
    yield "Log", "Method", "Error, m", "Error, degrees", "Loops", "Tracking, ms", "Memory, MB"
    for case in LOGS:
        for contender in (*plan.auto(case), *plan.papers(case)):
            cells = Cells(contender, case)
            metres = f"{cells.values('translation')[0]:.4f}"
            rest = map(cells.mean, ("rotation_deg", "loop_closures", "tracking_ms", "memory_mb"))
            yield case.name, contender.label, metres, *rest


def stages(chosen: Sequence[Case]) -> Rows:
    """Where `auto` spends its CPU time, and how large its maps are."""
    times, sizes = ("Front end", "Inertial", "Odometry", "Mapping"), ("planes.json", "map.ply", "map.db")
    yield "Case", *(f"{stage}, ms" for stage in times), "Whole run, s", *(f"{name}, kB" for name in sizes)
    keys = *(f"{stage.replace(' ', '').lower()}_ms" for stage in times), "whole_cpu_s", *(f"{n}_kb" for n in sizes)
    for case in chosen:
        yield case.name, *map(Cells(plan.AUTO, case).mean, keys)


def constraints(chosen: Sequence[Case], keys: dict[str, str]) -> Rows:
    """Nashed's ablation, with three digits, since the kinds differ little."""
    yield "Case", "Figure", *(contender.label for contender in plan.constraints(chosen[0]))
    for case in chosen:
        for title, key in keys.items():
            yield case.name, title, *(f"{mean(Cells(c, case).values(key)):#.3g}" for c in plan.constraints(case))


def published() -> Rows:
    """What each paper reports, beside what its method gives here."""
    zhao, far = (Cells(plan.method("direct-depth"), case) for case in (FR1, FR3))
    cho, nashed = (Cells(plan.method(name), OFFICE_KINECT) for name in ("imu-planes", "rank-deficient"))
    ismail = Cells(plan.method("e-slam"), OFFICE_VLP16)
    yield "Paper", "Figure", "Published", "Here"
    yield "Zhao", "ATE of the odometry on fr1_xyz, m", "0.068", zhao.mean("live_ate_rmse")
    yield "Zhao", "the same on fr3_structure_notexture_far, m", "0.04", far.mean("live_ate_rmse")
    yield "Zhao", "tracking, ms a frame", "14", zhao.mean("tracking_ms")
    yield "Cho", "mean position error, m", "0.37, 0.22, 0.13 in x, y, z", cho.mean("ate_mean")
    yield "Cho", "degenerate poses, %", "37.7", cho.mean("degenerate_share", 100)
    yield "Nashed", "extracting and matching facets, ms", "7", f"{nashed.mean('frontend_ms')}, extracting"
    yield "Nashed", "a window of 20 poses, ms", "61", f"{nashed.mean('odometry_ms')}, with matching"
    yield "Nashed", "map of facets, kB", "10", nashed.mean("planes.json_kb")
    yield "Ismail", "greatest position error, m", "0.5", ismail.mean("ate_max")
    yield "Ismail", "tracking, ms a sweep", "120", ismail.mean("tracking_ms")


def long() -> Rows:
    """Each long run under the short one of its kind."""
    yield "Run", "Frames", "Keyframes", "ATE, m", "Tracking and mapping, ms a frame", "Memory, MB"
    for group in long_runs.GROUPS:
        runs = [plan.AUTO.figures(source) for _, source in group]
        costs = [(run["tracking_ms"] + run["mapping_ms"], run["memory_mb"]) for run in runs]
        for (title, _), run, cost in zip(group, runs, costs, strict=True):
            ratios = (f"{number(value)} (x {value / first:.2f})" for value, first in zip(cost, costs[0], strict=True))
            yield title, f"{run['frames']:,}", f"{run['keyframes']:,}", number(run["ate_rmse"]), *ratios


def hours() -> Rows:
    """The back end after its first hour of laps and after its last."""
    yield "Run", "Hours", "Keyframes made", "In the graph", "Edges", "Memory, MB", "Worst error, m"
    for name in ("mapping", "localising"):
        figures = plan.scale(name).figures()
        for hour in scale.HOURS:
            made, error = (number(figures[f"{key}_{hour}"]) for key in ("made", "error"))
            costs = ((figures[f"{key}_{hour}"], figures[f"{key}_{scale.HOURS[0]}"]) for key in ("graph", "edges", "mb"))
            yield name, str(hour), made, *(f"{number(now)} (x {now / first:.2f})" for now, first in costs), error


def large() -> Rows:
    """The back end on a large map."""
    costs, pauses = plan.scale("campus").figures(), plan.scale("pauses").figures()
    yield "Figure", "Measured"
    small, big = (f"{size:,}" for size in scale.SIZES)
    for first, later, titles in (
        ("wing_ms_alone", "wing_ms_after", (f"a wing of {small}, alone", f"the same wing, after {big} others")),
        (f"ms_{scale.SIZES[0]}", f"ms_{scale.SIZES[1]}", (f"the lattice at {small}", f"the lattice at {big}")),
    ):
        for key, title in zip((first, later), titles, strict=True):
            yield f"CPU time of a keyframe in {title}, ms", f"{number(costs[key])} (x {costs[key] / costs[first]:.2f})"
    for doing, seconds in pauses.items():
        yield f"Longest pause of `map` to `odom` at {scale.SIZES[-1]:,}, while {doing}, s", number(seconds)


def warehouse() -> Rows:
    """The grid of a large building."""
    figures = plan.scale("warehouse").figures()
    yield "Keyframes", "Cell, m", "Known floor, m²", "Whole grid, s", "One more keyframe, s", "Memory, MB"
    keys = "keyframes", "cell_m", "known_m2", "build_cpu_s", "update_cpu_s", "memory_mb"
    yield [number(figures[key]) for key in keys]


def detectors() -> Rows:
    """Each loop detector on each pair of walks."""
    yield "Walks", "Detector", "Precision: true closures", "Recall: trials closed", "Decoys taken", "CPU ms a trial"
    for walks, title in loops.WALKS.items():
        figures = plan.loop_trials(walks).figures()
        for name in DETECTORS:
            true, closures, closed, decoys, ms = (round(figures[f"{name}_{key}"]) for key in loops.SCORES)
            counts = f"{true} of {closures}", f"{closed} of {loops.TRIALS}", f"{decoys} of {loops.TRIALS}"
            yield title, f"`{name}`", *counts, str(ms)


def merged() -> Rows:
    """The Intel log, from parts."""
    yield "Parts of the real Intel log", "New closures", "Relations covered", "Error, m", "CPU time of the merge, s"
    for cut, (title, _) in merges.CUTS.items():
        run = plan.merge(cut).figures()
        yield title, f"{run['closures']:.0f}", number(run["covered"]), f"{run['translation']:.4f}", number(run["cpu_s"])


def live() -> Rows:
    """What the nodes cost, and how late their poses are."""
    costs = "Cores", "Memory (PSS), MB", "Tracking, ms"
    timing = "Poses within a frame period, %", "Latency: median, 99th percentile, ms", "Frames dropped"
    yield "Sensors", "Nodes", *costs, *timing, "Live ATE in map, m", "Stolen, %"
    for name, rig in replays.RIGS.items():
        for layout in replays.LAYOUTS:
            run = plan.live(name, layout).figures()
            costs = f"{run['cores']:.2f}", number(run["memory_mb"]), number(run["tracking_ms"])
            latency = f"{number(run['median_ms'])}, {number(run['worst_ms'])}"
            timing = f"{100 * run['in_time']:.1f}", latency, f"{run['dropped']:,.0f} of {run['frames']:,.0f}"
            stolen = f"{run['stolen_percent']:.1f}"
            yield rig.title, layout.replace("-", " "), *costs, *timing, number(run["ate_rmse"]), stolen


TABLES: dict[str, Callable[[], Rows]] = {
    "headlines": headlines,
    **{case.name: partial(comparison, case) for case in TRACKED},
    "in-map": in_map,
    "flaws": flaws,
    "logs": logs,
    "detectors": detectors,
    "merges": merged,
    "live": live,
    "stages-real": partial(stages, (*REAL, *LOGS)),
    "stages-simulated": partial(stages, SIMULATED),
    "constraints-simulated": partial(
        constraints, plan.CONSTRAINED, {"ATE, m": "ate_rmse", "RPE, m": "rpe_translation"}
    ),
    "constraints-real": partial(constraints, LOGS, {"error, m": "translation", "error, degrees": "rotation_deg"}),
    "published": published,
    "long": long,
    "hours": hours,
    "large": large,
    "warehouse": warehouse,
}
