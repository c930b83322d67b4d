"""Where the kernels' machine code is kept.

Numba looks only at a kernel's own file to tell whether its code is stale, although that code holds the kernels which it
calls and the constants which it reads. So the folder is named for the source of all kernels and their constants.
"""

import hashlib
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
_PREFIX = "kernels-"
_IMPORT = re.compile(r"^from planeslam_ros\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_CONSTANT = re.compile(r"\b[A-Z][A-Z_0-9]+\b")


def sources() -> list[Path]:
    """The files that define kernels, the one that says how they are compiled, and all whose constants they take."""
    waiting = [path for path in PACKAGE.rglob("*.py") if path.name == "compiled.py" or _has_kernel(path)]
    paths = set()
    while waiting:
        if (path := waiting.pop()) not in paths:
            paths.add(path)
            waiting += _constants_sources(path)
    return sorted(paths)


@cache
def folder() -> Path | None:
    """The first that can be written to, or None. The code of other sources is removed from beside it."""
    name = _PREFIX + _digest(b"".join(path.read_bytes() for path in sources()))
    for parent in _parents():
        with suppress(OSError):
            (parent / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
            for stale in set(parent.glob(f"{_PREFIX}*")) - {parent / name}:
                shutil.rmtree(stale, ignore_errors=True)
            return parent / name
    return None


def _parents() -> Iterator[Path]:
    """Outside the package, each install has a folder of its own."""
    install = f"planeslam-{_digest(os.fsencode(PACKAGE))}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, install)
    yield PACKAGE / "__pycache__"
    if os.path.isabs(home := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
        yield Path(home, install)
    if (private := _private_temporary_folder()) is not None:
        yield private / install


def _private_temporary_folder() -> Path | None:
    """Code is run from it, so it is used only if nobody else can have written there."""
    try:
        path = Path(tempfile.gettempdir(), f"planeslam-{os.getuid()}")
        path.mkdir(mode=stat.S_IRWXU, exist_ok=True)
        status = path.lstat()
    except OSError:
        return None
    is_private = stat.S_ISDIR(status.st_mode) and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return path if is_private and status.st_uid == os.getuid() else None


def _has_kernel(path: Path) -> bool:
    return path.is_file() and b"\n@kernel\n" in path.read_bytes().replace(b"\r", b"")


def _constants_sources(path: Path) -> list[Path]:
    """The package's files from which this one imports a name in capitals."""
    modules = [module for module, names in _IMPORT.findall(path.read_text("utf-8")) if _CONSTANT.search(names)]
    places = [PACKAGE.joinpath(*module.split(".")) for module in modules]
    return [place / "__init__.py" if place.is_dir() else place.with_suffix(".py") for place in places]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
