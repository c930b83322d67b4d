from types import SimpleNamespace

import numpy as np

from planeslam_ros.mapping.loops.history import MAX_CONTRADICTION_AGE, LoopHistory, LoopOutcome


def match_with(free_directions):
    return SimpleNamespace(free=np.eye(3)[:free_directions])


def test_contradictions_add_up_until_they_are_old_or_a_loop_closes():
    history, late = LoopHistory(0), 3 + MAX_CONTRADICTION_AGE
    for keyframe in (3, 4, late):
        history.record(LoopOutcome(keyframe, contradicted=True))
    assert history.contradictions == [4, late]
    history.record(LoopOutcome(late + 1, closure=match_with(1)))
    assert history.contradictions == []


def test_a_closure_with_a_free_direction_is_not_a_full_one():
    history = LoopHistory(0)
    history.record(LoopOutcome(5, closure=match_with(0)))
    history.record(LoopOutcome(9, closure=match_with(1)))
    assert (history.last_full_closure, history.last_closure) == (5, 9)


def test_a_restart_drops_the_unconfirmed_match_and_ends_the_wait():
    history = LoopHistory(0)
    history.record(LoopOutcome(5, contradicted=True, unconfirmed=match_with(0), interval=5))
    assert history.next_attempt == 10
    history.restart(6)
    assert history.unconfirmed is None and history.contradictions == []
    assert (history.last_full_closure, history.last_closure, history.next_attempt) == (6, 6, 7)
