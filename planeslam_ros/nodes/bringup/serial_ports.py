"""Which serial port each driver opens. Linux numbers /dev/ttyACM* in the order that the devices were plugged in."""

from collections.abc import Mapping
from pathlib import Path

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.bringup.drivers import Driver


class SerialPorts:
    """Hands out the ports under one folder of devices, each to one driver."""

    def __init__(self, devices: Path) -> None:
        self._devices = devices
        self._owners: dict[Path, str] = {}

    def claim(self, driver: Driver, written: Mapping[str, object]) -> dict[str, object]:
        """The driver's port, as its parameter. `written` is what params_file says to it, which stands."""
        port = driver.port
        if port is None or written.get(port.unless):
            return {}
        present = (path for pattern in port.candidates for path in sorted(self._devices.glob(pattern)))
        free = (str(path) for path in present if self._device(str(path)) not in self._owners)
        name = str(written.get(port.parameter) or next(free, driver.parameters[port.parameter]))
        owner = self._owners.setdefault(self._device(name), driver.package)
        if owner != driver.package:
            raise PlaneslamError(
                f"{owner} and {driver.package} would both open {name}; "
                "give each its own port from /dev/serial/by-id in params_file"
            )
        return {port.parameter: name}

    def _device(self, name: str) -> Path:
        """The device itself, behind any of udev's links."""
        return (self._devices / name.removeprefix("/dev/")).resolve()
