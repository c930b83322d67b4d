"""What goes wrong for a user: errors that stop the work, and notices that do not."""

from collections.abc import Callable


class PlaneslamError(Exception):
    """A fault that the user can mend. Its text is one line: the thing, the cause and the remedy."""


class Notices:
    """Warnings in plain words, one of each kind however often it happens.

    Stages never print. They report here, and the host shows it: as a log line, a diagnostic or in the report.
    """

    def __init__(self, on_first: Callable[[str], None] | None = None) -> None:
        self._on_first = on_first
        self.texts: dict[str, str] = {}
        self.counts: dict[str, int] = {}

    def warn(self, kind: str, text: str) -> None:
        """Note one more fault of this kind; the latest text stands for all of them."""
        self.texts[kind] = text
        self.counts[kind] = self.counts.get(kind, 0) + 1
        if self.counts[kind] == 1 and self._on_first is not None:
            self._on_first(text)

    def revise(self, kind: str, text: str) -> None:
        """Note a finding that replaces the last one of its kind, so it is shown although that one was."""
        self.counts.pop(kind, None)
        self.warn(kind, text)

    def withdraw(self, *kinds: str) -> None:
        """Take back the warnings of these kinds, which have been overtaken."""
        for kind in kinds:
            self.texts.pop(kind, None)
            self.counts.pop(kind, None)

    def lines(self) -> list[str]:
        """Every kind of fault so far, in order of first appearance."""
        return [
            text if self.counts[kind] == 1 else f"{text} ({self.counts[kind]} times)"
            for kind, text in self.texts.items()
        ]
