"""The warnings of one range sensor among several."""

import re

from planeslam_ros.errors import Notices
from planeslam_ros.settings import section_name


class SensorNotices(Notices):
    """Passes one sensor's warnings on. If it has a label they name it, and so do the settings that they advise."""

    def __init__(self, notices: Notices, sensor: str, label: str) -> None:
        super().__init__()
        self._notices = notices
        self._sensor = sensor
        self._label = label

    def warn(self, kind: str, text: str) -> None:
        super().warn(kind, text)
        self._notices.warn(*self._labelled(kind, text))

    def revise(self, kind: str, text: str) -> None:
        self._notices.revise(*self._labelled(kind, text))

    def _labelled(self, kind: str, text: str) -> tuple[str, str]:
        if not self._label:
            return kind, text
        section = section_name(self._sensor, self._label)
        text = re.sub(rf"\b{self._sensor}(?=\.\w)", lambda _: section, text)
        return f"{kind} of {section}", f"{self._label.lstrip('/')}: {text}"
