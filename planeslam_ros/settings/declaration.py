"""How a setting is declared. YAML, `--set`, ROS parameters and the reference page all come from this."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

Value = TypeVar("Value", bool, int, float, str, tuple[float, ...])


@dataclass(frozen=True)
class Declaration:
    """One setting. Its type is that of its default; a tuple is either empty or has `length` numbers."""

    default: Any
    description: str
    unit: str = ""
    bounds: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    length: int = 0


def setting(
    default: Value,
    description: str,
    unit: str = "",
    bounds: tuple[float, float] | None = None,
    choices: tuple[str, ...] = (),
    length: int = 0,
) -> Value:
    """A field of a section of the settings."""
    declaration = Declaration(default, description, unit, bounds, choices, length)
    return cast(Value, field(default=default, metadata={"declaration": declaration}))


def mount(sensor: str) -> tuple[float, ...]:
    """The setting that places a sensor on the base where no transform does."""
    return setting((), f"Pose of the {sensor} on the base, x y z roll pitch yaw; empty takes TF.", "m, rad", length=6)
