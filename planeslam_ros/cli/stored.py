"""For the commands that start from stored maps: reading one, and writing a new one that is whole or absent."""

import fcntl
import json
import os
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from planeslam_ros import config
from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import overrides
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.results.files import write_text
from planeslam_ros.results.run_notes import CUT_SHORT, REPORT, SETTINGS, RunNotes
from planeslam_ros.results.store import MapStore, load_map, load_notes
from planeslam_ros.results.writer import prepare_folder, write_results
from planeslam_ros.settings import Settings

MAP = "map.db"
_UNFINISHED = ".unfinished-results"  # the folder, inside the results' own, in which they are made
_MOVING = ".moving"  # in that folder: the names of the results, once they are on their way out of it


@dataclass(frozen=True, eq=False)
class StoredMap:
    """A map.db as it was read, with the settings and the report of the run that stored it."""

    path: Path
    snapshot: Snapshot
    notes: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "StoredMap":
        """From the file, or from the folder of results that holds it."""
        path = path / MAP if path.is_dir() else path
        return cls(path, load_map(path), load_notes(path))

    def settings(self, options: Namespace) -> Settings:
        """Those that made it, under what the command line gives."""
        stored = config.parse(self.notes.get(SETTINGS, ""), f"the settings in {self.path}", skip_unknown=True)
        given = config.read_file(options.config) if options.config else {}
        return config.load_settings(None, stored | given | overrides(options))

    def report(self) -> dict[str, Any]:
        """That of the run. An earlier release stored none until the run had ended."""
        try:
            return dict(json.loads(self.notes[REPORT])) if REPORT in self.notes else {"warnings": [CUT_SHORT]}
        except (ValueError, TypeError, RecursionError):
            raise PlaneslamError(f"the report in {self.path} is damaged; restore the map from a copy") from None


def write_map(snapshot: Snapshot, folder: Path, settings: Settings, report: dict[str, Any]) -> dict[str, Any]:
    """Write a new map.db and all its results. Returns what report.json holds."""
    with closing(MapStore(folder / MAP)) as store:
        store.update(snapshot)
        RunNotes(store).complete(settings, report)
    summary = write_results(snapshot, folder, settings, report)
    for line in summary["warnings"][len(report["warnings"]) :]:
        terminal.warn(line)
    return summary


@contextmanager
def all_or_nothing(out: Path) -> Iterator[Path]:
    """A hidden folder to write results into. They move to `out` at the end, map.db last.

    What a killed try has left there is cleared away first.
    """
    unfinished, is_new = out / _UNFINISHED, not out.exists()
    if not unfinished.is_dir():
        prepare_folder(out)
    with _locked(out):
        _clear_away(unfinished)
        prepare_folder(out)
        unfinished.mkdir()
        try:
            yield unfinished
            names = sorted((path.name for path in unfinished.iterdir()), key=lambda name: (name == MAP, name))
            write_text(unfinished / _MOVING, "\n".join(names))
            for name in names:
                (unfinished / name).replace(out / name)
        finally:
            _clear_away(unfinished)
            if is_new:
                with suppress(OSError):
                    out.rmdir()  # only if it is empty


def _clear_away(unfinished: Path) -> None:
    """Remove the hidden folder; and, unless all results got out of it, those that did."""
    if (unfinished / _MOVING).exists() and (unfinished / MAP).exists():
        moved = set((unfinished / _MOVING).read_text("utf-8").splitlines()) - set(os.listdir(unfinished))
        for name in moved & set(os.listdir(unfinished.parent)):
            (unfinished.parent / name).unlink()
        (unfinished / _MOVING).unlink()
    if unfinished.exists():
        shutil.rmtree(unfinished)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The lock ends with the process, however that ends."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PlaneslamError(f"another planeslam is writing to {folder}; choose another folder") from None
        except OSError:
            pass  # a network file system may have no such locks
        yield
    finally:
        os.close(descriptor)
