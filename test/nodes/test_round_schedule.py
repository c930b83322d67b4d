"""How often the maps are drawn, on a clock that the test sets."""

import pytest

from planeslam_ros.nodes.outputs.round_schedule import RoundSchedule


def rounds(is_watched, grows_until=99.0, cpu_seconds=0.0):
    schedule, state, times = RoundSchedule(), None, []
    for now in (tick / 4 for tick in range(44)):
        state = object() if now <= grows_until else state
        if schedule.is_due(now, state, is_watched):
            schedule.note_round(now, cpu_seconds)
            times.append(now)
    return times


@pytest.mark.parametrize(("is_watched", "times"), [(True, [0, 2, 4, 6, 8, 10]), (False, [0, 5, 10])])
def test_a_growing_map_is_drawn_at_once_and_then_less_often_if_nobody_listens(is_watched, times):
    assert rounds(is_watched) == times


def test_a_map_that_has_become_still_is_up_to_date_a_second_later():
    assert rounds(is_watched=False, grows_until=6.0)[:4] == [0, 5, 7, 8]


def test_drawing_takes_at_most_its_share_of_a_core():
    assert rounds(is_watched=True, grows_until=0.0, cpu_seconds=0.5) == [0, 3, 6, 9]
