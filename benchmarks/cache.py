"""Where simulated bags, the peers' environment and every measured run are kept: outside the repository."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CACHE = Path(os.environ.get("PLANESLAM_BENCH_CACHE", Path.home() / ".cache" / "planeslam-bench"))

Figures = dict[str, float]


class NotMeasuredError(Exception):
    """A run has not been made, or cannot be."""


def digest(parts: Iterable[bytes]) -> str:
    """A short name that changes when any part does."""
    return hashlib.sha256(b"".join(parts)).hexdigest()[:10]
