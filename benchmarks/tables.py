"""The tables of docs/benchmarks.md. Each stands between `<!-- table NAME -->` and `<!-- end -->`."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import mean

from benchmarks import long_runs, plan, scale
from benchmarks.cases import CORRIDOR_LASER, FR1, FR3, LOGS, OFFICE_KINECT, OFFICE_VLP16, TRACKED, Case
from benchmarks.runs import Contender, NotMeasuredError

Rows = Iterator[Sequence[str]]
"""The header, then the body."""


def number(value: float) -> str:
    """Two significant digits, or all those before the point."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    return f"{value:,.{max(1 - math.floor(math.log10(abs(value))), 0)}f}"


@dataclass(frozen=True)
class Cells:
    """One contender's figures on all of a case's seeds, as text. A figure that it lacks is left blank."""

    contender: Contender
    case: Case

    def values(self, key: str) -> list[float]:
        """One for each seed."""
        runs = [self.contender.figures(source) for source in self.case.sources]
        return [run[key] for run in runs if key in run]

    def mean(self, key: str, scale: float = 1.0) -> str:
        """The mean over the seeds."""
        return number(scale * mean(values)) if (values := self.values(key)) else ""

    def spread(self, key: str) -> str:
        """The mean, then the least and the greatest."""
        values = self.values(key)
        return self.mean(key) + (f" ({number(min(values))} to {number(max(values))})" if len(values) > 1 else "")


def comparison(case: Case) -> Rows:
    """Everyone on one case."""
    yield "", "ATE, m", "Live ATE, m", "RPE, m", "RPE, degrees", "Tracking, ms", "Memory, MB"
    for contender in (*plan.auto(case), *plan.papers(case), *plan.peers(case)):
        cells = Cells(contender, case)
        final = cells.spread("ate_rmse") if cells.values("keyframes") else ""  # a peer's is its live one
        means = map(cells.mean, ("live_rpe_translation", "live_rpe_rotation_deg", "tracking_ms", "memory_mb"))
        yield contender.label, final, cells.spread("live_ate_rmse"), *means


def in_map() -> Rows:
    """The live pose in `map`, between the live one in `odom` and the final one."""
    yield "Case", "ATE in odom, m", "ATE in map, m", "Worst error in map, m", "Final ATE, m"
    for case in TRACKED:
        auto, live = Cells(plan.AUTO, case), Cells(plan.IN_MAP, case)
        yield case.name, auto.mean("live_ate_rmse"), live.mean("ate_rmse"), live.mean("ate_max"), auto.mean("ate_rmse")


def logs() -> Rows:
    """The laser logs, by their relations."""
    yield "Log", "Method", "Error, m", "Error, degrees", "Loops", "Tracking, ms", "Whole run, s", "Memory, MB"
    for case in LOGS:
        for contender in (*plan.auto(case), *plan.papers(case)):
            cells = Cells(contender, case)
            metres = f"{cells.values('translation')[0]:.4f}"
            rest = map(cells.mean, ("rotation_deg", "loop_closures", "tracking_ms", "whole_cpu_s", "memory_mb"))
            yield case.name, contender.label, metres, *rest


def stages(cases: Sequence[Case]) -> Rows:
    """Where `auto` spends its CPU time, and how large its maps are."""
    times, sizes = ("Front end", "Inertial", "Odometry", "Mapping"), ("planes.json", "map.ply", "map.db")
    yield "Case", *(f"{stage}, ms" for stage in times), "Whole run, s", *(f"{name}, kB" for name in sizes)
    keys = *(f"{stage.replace(' ', '').lower()}_ms" for stage in times), "whole_cpu_s", *(f"{n}_kb" for n in sizes)
    for case in cases:
        yield case.name, *map(Cells(plan.AUTO, case).mean, keys)


def projection() -> Rows:
    """Cho's ablation."""
    yield "Projection", "Live ATE, m", "RPE, m", "RPE, degrees"
    for contender in plan.projections():
        keys = "live_ate_rmse", "live_rpe_translation", "live_rpe_rotation_deg"
        yield contender.label, *map(Cells(contender, OFFICE_KINECT).spread, keys)


def constraints(cases: Sequence[Case], keys: dict[str, str]) -> Rows:
    """Nashed's ablation, with three digits, since the kinds differ little."""
    yield "Case", "Figure", *(contender.label for contender in plan.constraints(cases[0]))
    for case in cases:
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
        figures = scale.figures(name)
        for hour in scale.HOURS:
            made, error = (number(figures[f"{key}_{hour}"]) for key in ("made", "error"))
            costs = ((figures[f"{key}_{hour}"], figures[f"{key}_{scale.HOURS[0]}"]) for key in ("graph", "edges", "mb"))
            yield name, str(hour), made, *(f"{number(now)} (x {now / first:.2f})" for now, first in costs), error


def large() -> Rows:
    """The back end on a large map."""
    costs, pauses = scale.figures("campus"), scale.figures("pauses")
    yield "Figure", "Measured"
    small, big = (f"{size:,}" for size in scale.SIZES)
    for first, later, titles in (
        ("wing_ms_alone", "wing_ms_after", (f"a wing of {small}, alone", f"the same wing, after {big} others")),
        (*(f"ms_{size}" for size in scale.SIZES), (f"the lattice at {small}", f"the lattice at {big}")),
    ):
        for key, title in zip((first, later), titles, strict=True):
            yield f"CPU time of a keyframe in {title}, ms", f"{number(costs[key])} (x {costs[key] / costs[first]:.2f})"
    for doing, seconds in pauses.items():
        yield f"Longest pause of `map` to `odom` at {scale.SIZES[-1]:,}, while {doing}, s", number(seconds)


def warehouse() -> Rows:
    """The grid of a large building."""
    figures = scale.figures("warehouse")
    yield "Keyframes", "Cell, m", "Known floor, m²", "Whole grid, s", "One more keyframe, s", "Memory, MB"
    keys = "keyframes", "cell_m", "known_m2", "build_cpu_s", "update_cpu_s", "memory_mb"
    yield [number(figures[key]) for key in keys]


TABLES: dict[str, Callable[[], Rows]] = {
    **{case.name: partial(comparison, case) for case in TRACKED},
    "in-map": in_map,
    "logs": logs,
    "stages-simulated": partial(stages, TRACKED[:5]),
    "stages-real": partial(stages, (*TRACKED[5:], *LOGS)),
    "projection": projection,
    "constraints-simulated": partial(
        constraints, (OFFICE_KINECT, CORRIDOR_LASER), {"ATE, m": "ate_rmse", "RPE, m": "rpe_translation"}
    ),
    "constraints-real": partial(constraints, LOGS, {"error, m": "translation", "error, degrees": "rotation_deg"}),
    "published": published,
    "long": long,
    "hours": hours,
    "large": large,
    "warehouse": warehouse,
}


def filled(page: str, tables: dict[str, Callable[[], Rows]]) -> tuple[str, list[str]]:
    """The page with its tables made anew, and a line for each that stays as it was because a run is missing."""
    kept = []

    def table(match: re.Match[str]) -> str:
        try:
            header, *body = tables[match[1]]()
        except NotMeasuredError as missing:
            kept.append(f"table {match[1]} stays as it was: {missing} has not been measured here")
            return match[0]
        lines = ("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *body))
        return "\n".join((f"<!-- table {match[1]} -->", "", *lines, "", "<!-- end -->"))

    return re.sub(r"<!-- table (\S+) -->.*?<!-- end -->", table, page, flags=re.DOTALL), kept
