"""The entry point: a fault that the user can mend becomes one line and exit code 1; tracebacks are for bugs."""

import importlib
import sys
from collections.abc import Sequence

from planeslam_ros import compiled
from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import parser
from planeslam_ros.cli.threads import hold_blas
from planeslam_ros.errors import PlaneslamError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    options = parser().parse_args(arguments)
    hold_blas()
    compiled.on_first_compilation(terminal.note)
    module, _, function = options.handler.partition(":")
    try:
        return int(getattr(importlib.import_module(f"planeslam_ros.cli.{module}"), function)(options) or 0)
    except PlaneslamError as error:
        terminal.fail(str(error))
    except BrokenPipeError:  # as under `| head`
        terminal.discard(sys.stdout)
    except OSError as error:
        terminal.fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        terminal.fail("interrupted")
        return terminal.INTERRUPTED
    return 1
