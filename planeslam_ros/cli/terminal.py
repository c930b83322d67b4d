"""What the commands say, and how they are stopped. Results go to standard output, the rest to standard error."""

import errno
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

INTERRUPTED = 130
"""The shell's exit code for Ctrl-C."""
_ECHO = 1.0
"""Seconds. A signal that follows another this soon is the same one, passed on by make or a launcher."""


def printable(line: str) -> str:
    """Names from a recording can neither break the line nor steer the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in line)


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "ascii"
    clear = "\r\x1b[K" if stream.isatty() else ""  # a progress bar may stand on this line
    try:
        print(clear + printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        if error.errno != errno.EIO and not (error.errno == errno.EPIPE and stream is sys.stderr):
            raise
        discard(stream)  # nobody reads any more, as after ssh has closed, which is no reason to stop saving


def discard(stream: TextIO) -> None:
    """Send all further output nowhere. Without this Python complains again when it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(*lines: str) -> None:
    """Print results."""
    for line in lines:
        _write(line, sys.stdout)


def note(line: str) -> None:
    """Say what is going on."""
    _write(line, sys.stderr)


def warn(line: str) -> None:
    """Say what is wrong, where the work goes on."""
    note(f"warning: {line}")


def fail(line: str) -> None:
    """Say why the work ends."""
    note(f"planeslam: {line}")


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table with its columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def count(number: int, noun: str) -> str:
    """Such as "1 room" or "2,000 frames"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def progress(total: int) -> Iterator[Callable[[], object]]:
    """A bar on a terminal, nothing elsewhere. Call what it yields once a frame."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" frames", leave=False, dynamic_ncols=True) as bar:
        yield bar.update


@contextmanager
def stop_request() -> Iterator[threading.Event]:
    """Turn Ctrl-C, SIGTERM and SIGHUP into a flag, so that the work ends between two frames.

    A later signal ends it at once, but for SIGHUP, which nobody sends to say so. Under nohup that stays ignored.
    """
    requested, first = threading.Event(), [0.0]

    def handle(number: int, _: object) -> None:
        if not requested.is_set():
            first[0] = time.monotonic()
            requested.set()
        elif number != signal.SIGHUP and time.monotonic() - first[0] > _ECHO:
            raise KeyboardInterrupt

    hang_up = () if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else (signal.SIGHUP,)
    earlier = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM, *hang_up)}
    try:
        yield requested
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
