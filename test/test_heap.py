import gc
import weakref

import pytest

from planeslam_ros import heap


class Thing:
    pass


@pytest.mark.parametrize(("max_seconds", "is_frozen"), [(-1.0, True), (1e9, False)])
def test_only_what_survives_a_long_collection_is_spared_later_ones(max_seconds, is_frozen):
    with heap.short_collections(max_seconds):
        plain, cyclic = Thing(), Thing()
        cyclic.itself = cyclic
        references = weakref.ref(plain), weakref.ref(cyclic)
        gc.collect()
        del plain, cyclic
        gc.collect()
        assert [reference() is not None for reference in references] == [False, is_frozen]
    gc.collect()
    assert references[1]() is None


def test_objects_that_are_made_at_the_start_set_off_no_collection():
    thresholds = gc.get_threshold()
    gc.collect()
    with heap.rare_collections():
        before = [generation["collections"] for generation in gc.get_stats()]
        kept = [[] for _ in range(heap.OBJECTS_A_RARE_COLLECTION // 2)]
        assert kept and [generation["collections"] for generation in gc.get_stats()] == before
    assert gc.get_threshold() == thresholds
