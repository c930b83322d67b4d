"""A sitting: all that one call of the benchmarks measures, some jobs at a time."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks import peers, plan
from benchmarks.cache import NotMeasuredError
from benchmarks.runs import Peer
from planeslam_ros.errors import PlaneslamError

Job = tuple[str, Callable[[], object]]


def measure(parts: Sequence[str], only: str, at_once: int) -> bool:
    """A job that fails is told of, and the others go on. True if none did."""
    runs = [run for part in parts for name, its_runs in plan.runs(part) if only in name for run in its_runs]
    if any(isinstance(contender, Peer) for contender, _ in runs):
        peers.python()
    sitting = time.time()
    recordings: dict[str, Job] = {source.name: (f"{source.name}, the recording", source.files) for _, source in runs}
    shared: list[Job] = [(f"{source.name}, {who.label}", partial(who.measure, source, sitting)) for who, source in runs]
    alone: list[Job] = []
    for part in parts:
        programs = [(each.name, each.measure) for each in plan.PROGRAMS.get(part, ()) if only in each.name]
        (alone if part in plan.ONE_AT_A_TIME else shared).extend(programs)
    if parts and not shared and not alone:
        raise PlaneslamError(f"no case of {', '.join(parts)} has {only!r} in its name; docs/benchmarks.md names them")
    stages = (list(recordings.values()), at_once), (shared, at_once), (alone, 1)
    outcomes = [_work(jobs, workers) for jobs, workers in stages]
    return all(outcomes)


def _work(jobs: Sequence[Job], workers: int) -> bool:
    # A forked process would inherit the ray tracer's threads.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return all(list(pool.map(_attempt, jobs)))


def _attempt(job: Job) -> bool:
    (title, work), started = job, time.monotonic()
    try:
        work()
        print(f"{title}: done in {time.monotonic() - started:.0f} s", flush=True)
    except NotMeasuredError as reason:
        print(f"{title}: left out, since {reason}", flush=True)
    except PlaneslamError as error:
        print(f"{title}: FAILED: {error}", flush=True)
        return False
    return True
