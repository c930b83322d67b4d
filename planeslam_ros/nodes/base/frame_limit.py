"""Keeps a node's tree of transforms within its limit, without losing the frames that the node looks up."""

from collections.abc import Callable

from planeslam_ros import limits
from planeslam_ros.errors import Notices
from planeslam_ros.nodes.base.raw import TfLink

RESERVE = 100  # frames past the limit, for those that are looked up; a rig has some tens
MAX_WAITING = 1000  # static links that were turned away


class FrameLimit:
    """Frames are admitted as they come. Past the limit, only those that were looked up and their ancestors are.

    A static link is sent once, perhaps before its sensor's first message. So the latest that were turned away wait
    here, and go to `take_static` when they turn out to be needed.
    """

    def __init__(self, notices: Notices, take_static: Callable[[TfLink], None]) -> None:
        self._notices = notices
        self._take_static = take_static
        self._frames: set[str] = set()
        self._needed: set[str] = set()
        self._parents: dict[str, str] = {}
        self._waiting: dict[str, TfLink] = {}

    def admits(self, link: TfLink, is_static: bool = False) -> bool:
        """Whether there is room for a link's frames, which then take it."""
        parent, child = link.parent, link.child
        new = {parent, child} - self._frames
        room = limits.FRAMES.most + (RESERVE if child in self._needed else 0)
        if new and len(self._frames) + len(new) > room:
            self._turn_away(child, link if is_static else None)
            return False
        self._frames |= new
        self._parents[child] = parent
        if child in self._needed:
            self.need(parent)
        return True

    def need(self, *frames: str) -> None:
        """Keep room for these frames and their ancestors."""
        pending = [frame.lstrip("/") for frame in frames]
        while pending and len(self._needed) < RESERVE:
            if (frame := pending.pop()) in self._needed:
                continue
            self._needed.add(frame)
            if link := self._waiting.pop(frame, None):
                self._take_static(link)
            elif frame in self._parents:
                pending.append(self._parents[frame])

    def _turn_away(self, child: str, static_link: TfLink | None) -> None:
        if "frames" not in self._notices.texts:
            self._notices.warn(
                "frames",
                f"{limits.FRAMES.refusal('the tree of transforms')}. "
                f"From {child[:60]} on, only the frames that are in use are kept",
            )
        if static_link is not None:
            self._waiting[child] = static_link
            if len(self._waiting) > MAX_WAITING:
                del self._waiting[next(iter(self._waiting))]
