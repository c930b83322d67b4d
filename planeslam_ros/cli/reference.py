"""The reference page of the settings: `python -m planeslam_ros.cli.reference > docs/settings.md`."""

import dataclasses
from typing import Any

from planeslam_ros import config
from planeslam_ros.settings import METHODS, Settings
from planeslam_ros.settings.declaration import Declaration

_INTRODUCTION = """\
# Settings

<!-- Made from the declarations by `python -m planeslam_ros.cli.reference > docs/settings.md`. -->

The same names serve in a YAML file, after `--set` and as ROS parameters. Each of these overrides the one before:
the default, the method's preset, `--config FILE`, `--set KEY=VALUE`, a flag such as `--no-imu`.

```yaml
method: auto
depth:
  max_range: 6.0
imu:
  mount: [0.05, 0, 0.3, 0, 0, 1.5708]
map.resolution: 0.02
```

```sh
planeslam run walk.bag --config robot.yaml --set imu.time_offset=-0.02
```

A file may also have its settings under a node's `ros__parameters`. An unknown name or a value out of bounds is an
error, which names the nearest true setting. Every run writes all its settings to `config.yaml`, which `--config`
reads back. A mount's angles turn about the base's fixed x, y and z, in that order, as in URDF.

With several sensors of a kind, each takes every setting of its section under its frame too, as in
`laser.rear_laser.mount`. Without a frame, `mount`, `time_offset`, `timing`, `intrinsics` and `scale` mean the first
sensor alone, and the other settings hold for all of them.
"""


def page() -> str:
    """The page, in Markdown."""
    declarations = config.declarations()
    lines = [_INTRODUCTION, "## method\n", declarations["method"].description, "", "| Method | Sets |", "|---|---|"]
    for method in METHODS:
        changes = ", ".join(f"`{key}={_shown(value)}`" for key, value in config.preset(method).items())
        lines.append(f"| `{method}` | {changes or 'nothing'} |")
    for name, section in vars(Settings()).items():
        if dataclasses.is_dataclass(section):
            lines += [f"\n## {name}\n", f"{section.__doc__}\n", "| Setting | Default | Unit | Allowed | Meaning |"]
            lines += ["|---|---|---|---|---|"]
            lines += [_row(key, declared) for key, declared in declarations.items() if key.startswith(name + ".")]
    return "\n".join(lines)


def _row(key: str, declared: Declaration) -> str:
    allowed = config.allowed(declared).removeprefix("a number from ").removeprefix("one of ")
    return f"| `{key}` | {_shown(declared.default)} | {declared.unit} | {allowed} | {declared.description} |"


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else "empty" if value in ("", ()) else str(value)


if __name__ == "__main__":
    print(page())
