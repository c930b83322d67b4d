"""From pose hypotheses and their inliers to a few distinct guesses: the last step of both keypoint detectors."""

from collections.abc import Iterator

from planeslam_ros.geometry.arrays import Bools

MIN_INLIERS = 8  # keypoint matches that support a pose; fewer agree by chance, and more would miss small overlaps
MAX_GUESSES = 3  # of any detector, for one place: each costs ICP, and with only one no rival could show


def consensus_sets(inliers: Bools) -> Iterator[Bools]:
    """The largest disjoint sets of matches that agree on a pose. `inliers` is (hypotheses, matches)."""
    for _ in range(MAX_GUESSES):
        best = inliers[inliers.sum(1).argmax()]
        if best.sum() < MIN_INLIERS:
            return
        yield best
        inliers = inliers & ~best
