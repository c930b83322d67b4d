"""The settings and the options as ROS parameters, from their one declaration."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from planeslam_ros import config
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.nodes.base.options import OPTIONS, Options
from planeslam_ros.settings import Settings
from planeslam_ros.settings.declaration import Declaration

_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides.")
_READ_AT_START = ".timing"
"""Among a front end's settings, but it is odometry that reads it."""
_SET_BY_NODE = ("publish_tf",)  # options that a node may change while it runs, and that nobody else may change


class Parameters:
    """Reads what a node was started with. The node must have declared its overrides automatically.

    Going through the overrides lets a whole number stand for a float, and catches a misspelt name.

    Attributes:
        explicit: the names of the options that were given, even if at their defaults.
    """

    def __init__(self, node: Node, notices: Notices) -> None:
        self._node = node
        self._given = {}
        options = {}
        for name, parameter in node.get_parameters_by_prefix("").items():
            if name == "use_sim_time" and not isinstance(parameter.value, bool):  # rclpy would keep to the wall clock
                raise PlaneslamError(f"use_sim_time must be true or false, without quotes; not {parameter.value!r}")
            if name.startswith(_ROS_OWN):
                continue
            node.undeclare_parameter(name)
            if _is_unset(name, parameter.value):
                continue
            if name in OPTIONS:
                options[name] = config.checked(name, parameter.value, OPTIONS[name])
                continue
            try:
                self._given[name] = config.checked(name, parameter.value)
            except PlaneslamError as error:
                if hasattr(Settings, name.partition(".")[0]):
                    raise
                notices.warn(f"parameter {name}", str(error))  # one file often serves the drivers too
        self.options = Options(**options)
        self.explicit = frozenset(options)
        self.settings = config.load_settings(self.options.config, self._given)

    def declare(self, fixed: tuple[str, ...], live: tuple[str, ...], on_change: Callable[[], None]) -> None:
        """Declare those whose names begin as listed. A change to a `live` one renews `settings`."""
        values = config.values(self.settings) | vars(self.options)
        for name in values:
            declaration = OPTIONS.get(name) or config.declaration_of(name)
            if declaration and name.startswith(fixed + live):
                value = (list(values[name]) or None) if declaration.length else values[name]
                is_live = name.startswith(live) and not name.endswith(_READ_AT_START)
                descriptor = _descriptor(declaration, read_only=not (is_live or name.startswith(_SET_BY_NODE)))
                self._node.declare_parameter(name, value, descriptor, ignore_override=True)

        def change(parameters: list[Parameter]) -> SetParametersResult:
            for each in parameters:
                if each.name in _SET_BY_NODE and each.value != getattr(self.options, each.name):
                    return SetParametersResult(successful=False, reason=f"{each.name} can only be given at the start")
            changed = {each.name: each.value for each in parameters if config.declaration_of(each.name)}
            try:
                self.settings = config.load_settings(self.options.config, self._given | changed)
            except PlaneslamError as error:
                return SetParametersResult(successful=False, reason=str(error))
            if changed:
                self._given |= changed
                on_change()
            return SetParametersResult(successful=True)

        self._node.add_on_set_parameters_callback(change)

    def set_base_frame(self, frame: str) -> None:
        """Go on with another frames.base. The parameter stays as it was given."""
        self._given["frames.base"] = frame
        self.settings = replace(self.settings, frames=replace(self.settings.frames, base=frame))

    def set_option(self, name: str, value: Any) -> None:
        """Show an option as the node has changed it, so that a dump of its parameters runs the same way again."""
        self.options = replace(self.options, **{name: value})
        self._node.set_parameters([Parameter(name, value=value)])


def _is_unset(name: str, value: Any) -> bool:
    """`ros2 param dump` writes an unset list as null, which ROS reads back as the text "null"."""
    declaration = OPTIONS.get(name) or config.declaration_of(name)
    return bool(declaration and declaration.length) and value in (None, "null")


def _descriptor(declaration: Declaration, read_only: bool) -> ParameterDescriptor:
    ranges: dict[str, Any] = {}
    if declaration.bounds and isinstance(declaration.default, int):
        low, high = map(int, declaration.bounds)
        ranges["integer_range"] = [IntegerRange(from_value=low, to_value=high, step=1)]
    elif declaration.bounds and not declaration.length:
        near, far = map(float, declaration.bounds)
        ranges["floating_point_range"] = [FloatingPointRange(from_value=near, to_value=far)]
    return ParameterDescriptor(
        description=declaration.description + (f" [{declaration.unit}]" if declaration.unit else ""),
        additional_constraints=config.allowed(declaration),
        read_only=read_only,
        dynamic_typing=bool(declaration.length),  # ROS has no empty list: such a setting starts unset
        **ranges,
    )
