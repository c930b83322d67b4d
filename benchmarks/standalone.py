"""Measurements that are a program of their own: `python -m benchmarks.MODULE ARGUMENTS...` prints figures as JSON."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.cache import CACHE, ROOT, Figures, NotMeasuredError
from planeslam_ros.errors import PlaneslamError


@dataclass(frozen=True)
class Standalone:
    """One such program with its arguments, and its figures in the cache."""

    module: str
    arguments: tuple[str, ...]

    @property
    def name(self) -> str:
        """Such as `live-vlp16-separate`."""
        return "-".join((self.module, *self.arguments))

    @property
    def _path(self) -> Path:
        return CACHE / "standalone" / f"{self.name}.json"

    def measure(self) -> None:
        """Run and keep the figures. A run that fails leaves none."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.unlink(missing_ok=True)
        command = [sys.executable, "-m", f"benchmarks.{self.module}", *self.arguments]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
        last_words = "".join(done.stderr.splitlines()[-1:])
        if done.returncode == os.EX_NOINPUT:
            raise NotMeasuredError(last_words)
        if done.returncode:
            raise PlaneslamError(f"{last_words}; `python {' '.join(command[1:])}` shows all")
        self._path.write_text(done.stdout.splitlines()[-1])

    def figures(self) -> Figures:
        """What was last measured."""
        if not self._path.exists():
            raise NotMeasuredError(self.name)
        return json.loads(self._path.read_text())


def serve(measure: Callable[..., Figures]) -> None:
    """Be such a program: measure with the command line's arguments, and print the figures as the last line."""
    try:
        print(json.dumps({key: float(value) for key, value in measure(*sys.argv[1:]).items()}))
    except NotMeasuredError as reason:
        print(reason, file=sys.stderr)
        sys.exit(os.EX_NOINPUT)
