"""The notes that a run keeps in its map: its settings and its report, both true at whatever moment it is killed."""

import json
from collections.abc import Mapping
from typing import Any

from planeslam_ros import config
from planeslam_ros.results.store import MapStore
from planeslam_ros.settings import Settings

SETTINGS, REPORT = "config.yaml", "report.json"
CUT_SHORT = (
    "the run was cut short, as by a kill, a power cut or a full disk; the map ends at its last stored keyframe,"
    " and has not had its final optimisation"
)


class RunNotes:
    """Until a run says that it is complete, its stored report says that it was cut short."""

    def __init__(self, store: MapStore) -> None:
        self._store = store
        self._settings: Settings | None = None
        self._warning_count: int | None = None

    def under_way(self, settings: Settings, report: Mapping[str, Any]) -> None:
        """Call it before more is stored. It writes only for new settings or a new warning."""
        self._note_settings(settings)
        if len(report["warnings"]) != self._warning_count:
            so_far = {"input": report["input"], "warnings": [CUT_SHORT, *report["warnings"]]}
            self._store.note(REPORT, json.dumps(so_far))
            self._warning_count = len(report["warnings"])

    def complete(self, settings: Settings, report: Mapping[str, Any]) -> None:
        """Call it once all is stored."""
        self._note_settings(settings)
        self._store.note(REPORT, json.dumps(report))
        self._warning_count = None

    def _note_settings(self, settings: Settings) -> None:
        if settings != self._settings:
            self._store.note(SETTINGS, config.to_yaml(settings))
            self._settings = settings
