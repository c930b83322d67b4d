"""What loop closure has found lately. The mapper alone writes it; the loop closer and the relocaliser read it."""

from dataclasses import dataclass

from planeslam_ros.mapping.graph import Renumbering
from planeslam_ros.mapping.loops.verification import Match

MAX_CONTRADICTION_AGE = 30  # keyframes; without a limit, passers-by met far apart would add up to a kidnapping


@dataclass(frozen=True, eq=False)
class LoopOutcome:
    """What came of trying to close a loop at one keyframe.

    Attributes:
        closure: the match that became an edge of the graph, if any.
        contradicted: whether no loop closed, and the keyframe's views conflict with the map at its present pose.
        unconfirmed: a match that asks for a large correction, and waits for a later one to agree.
        interval: the keyframes from this one to the next attempt.
    """

    keyframe: int
    closure: Match | None = None
    contradicted: bool = False
    unconfirmed: Match | None = None
    interval: int = 1


class LoopHistory:
    """The outcomes so far, reduced to what later decisions need. Keyframes go by their index in the graph.

    Attributes:
        contradictions: the contradicted keyframes since the last closure, oldest first.
        last_closure: the last keyframe that a closure constrained in any direction.
        last_full_closure: the last that a closure constrained in every direction.
        unconfirmed: that of the last outcome.
        next_attempt: the first keyframe at which to try again.
    """

    def __init__(self, newest: int) -> None:
        self.contradictions: list[int] = []
        self.last_closure = newest
        self.last_full_closure = newest
        self.unconfirmed: Match | None = None
        self.next_attempt = 0

    def contradictions_at(self, keyframe: int) -> list[int]:
        """The contradictions that are recent enough to count at this keyframe."""
        return [k for k in self.contradictions if k > keyframe - MAX_CONTRADICTION_AGE]

    def record(self, outcome: LoopOutcome) -> None:
        """Add the outcome of the newest keyframe."""
        self.unconfirmed = outcome.unconfirmed
        self.next_attempt = outcome.keyframe + outcome.interval
        self.contradictions = self.contradictions_at(outcome.keyframe)
        if outcome.contradicted:
            self.contradictions.append(outcome.keyframe)
        if outcome.closure is not None:
            self.contradictions = []
            self.last_closure = outcome.keyframe
            if not len(outcome.closure.free):
                self.last_full_closure = outcome.keyframe

    def renumber(self, place_of: Renumbering) -> None:
        """Follow a pruning of the graph. A match that waits must be found again."""
        self.contradictions = list(map(place_of, self.contradictions))
        self.last_closure = place_of(self.last_closure)
        self.last_full_closure = place_of(self.last_full_closure)
        self.unconfirmed = None
        self.next_attempt = place_of(self.next_attempt)

    def restart(self, newest: int) -> None:
        """Start afresh at a keyframe that began a session, or was cut from the map or relocalised in it."""
        self.contradictions = []
        self.last_closure = newest
        self.last_full_closure = newest
        self.unconfirmed = None
        self.next_attempt = newest + 1
