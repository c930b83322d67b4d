"""How a setting is declared. YAML, `--set`, ROS parameters and the reference page all come from this."""

import re
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

Value = TypeVar("Value", bool, int, float, str, tuple[float, ...])


@dataclass(frozen=True)
class Declaration:
    """One setting. Its type is that of its default; a tuple is either empty or has `length` numbers.

    A text that is `listed` holds names with commas between, and may be given as a list.
    """

    default: Any
    description: str
    unit: str = ""
    bounds: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    length: int = 0
    listed: bool = False


def setting(
    default: Value,
    description: str,
    unit: str = "",
    bounds: tuple[float, float] | None = None,
    choices: tuple[str, ...] = (),
    length: int = 0,
    listed: bool = False,
) -> Value:
    """A field of a section of the settings."""
    declaration = Declaration(default, description, unit, bounds, choices, length, listed)
    return cast(Value, field(default=default, metadata={"declaration": declaration}))


def mount(sensor: str) -> tuple[float, ...]:
    """The setting that places a sensor on the base where no transform does."""
    return setting((), f"Pose of the {sensor} on the base, x y z roll pitch yaw; empty takes TF.", "m, rad", length=6)


def names_in(listed: str) -> list[str]:
    """The names in a text such as `a,b`, `/a /b` or `[a, b]`."""
    names = (name.strip(" []'\"") for name in re.split(r",|\s(?=/)", listed))
    return [name for name in names if name]
