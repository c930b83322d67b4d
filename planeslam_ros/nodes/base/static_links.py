"""Tells what is new on /tf_static. Some drivers send their links again a hundred times a second, with new stamps."""

from collections import deque

from planeslam_ros import limits
from planeslam_ros.nodes.base.raw import TfLink, read_links

MAX_REMEMBERED = 50  # messages; more than a robot has publishers of static links
_FIRST_STAMP = slice(8, 16)  # in a serialised TFMessage, after CDR's header and the count of links


class StaticLinks:
    """A message that differs from a known one only by its stamps is not even decoded."""

    def __init__(self) -> None:
        self._messages: deque[bytes] = deque(maxlen=MAX_REMEMBERED)
        self._links: dict[str, TfLink] = {}

    def changes(self, serialised: bytes) -> list[TfLink]:
        """The links of a TFMessage that are new, or other than they were. Their stamps are zero."""
        unstamped = serialised.replace(serialised[_FIRST_STAMP], bytes(8))
        if unstamped in self._messages:
            return []
        links = (link._replace(stamp=0.0) for link in read_links(serialised))
        changed = [link for link in links if self._links.get(link.child) != link]
        if changed:
            self._links |= {link.child: link for link in changed}
            self._messages.clear()  # one that was known could now change a link back
        if len(self._links) > limits.FRAMES.most:  # forgetting costs only that a link is told again
            self._links.clear()
        self._messages.appendleft(unstamped)
        return changed
