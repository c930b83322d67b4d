"""The offset between two clocks, by laying one frame's turns on another's. It needs no mount and no first guess."""

import numpy as np

from planeslam_ros.calibration.track import Track, Turns
from planeslam_ros.geometry.arrays import Floats

TURN_SECONDS = 0.3  # of each turn that is compared: long against the poses' noise, and short against a change of rate
REACH_SECONDS = 6.0  # to either side of where the messages' arrival puts the offset; no queue delays them by more
GRID_SECONDS = 0.04  # between the offsets that are tried; the fit that follows refines the best
MIN_TURNS = 12  # that two records must have in common, and half of all there are; fewer match by chance
MIN_SPREAD = 0.15  # rad, the root of the turns' summed squares about their mean: about one turn of 30 degrees
MAX_MISFIT = 0.15  # one less the correlation, at the true offset; a range sensor's noise leaves far less
MIN_CONTRAST = 2.5  # factor by which any other offset must fit worse, since a robot may weave in a rhythm
SAME_PEAK_SECONDS = 0.8  # within which two offsets are one


def find_offset(track: Track, other: Turns, rough: float) -> float | None:
    """What to add to the other's stamps; None unless the turns show it clearly. `rough` is the offset by arrival."""
    firsts, lasts = track.spans(TURN_SECONDS)
    starts, ends = track.stamps[firsts], track.stamps[lasts]
    own = track.turns.between(starts, ends)
    if len(own) < MIN_TURNS or np.linalg.norm(own - own.mean(0)) < MIN_SPREAD:
        return None
    offsets = rough + np.arange(-REACH_SECONDS, REACH_SECONDS, GRID_SECONDS)
    shifted = starts - offsets[:, None], ends - offsets[:, None]
    misfits = _misfits(own, other.between(*shifted), other.covers(*shifted))
    best = int(misfits.argmin())
    is_trough = np.r_[False, misfits[1:] < misfits[:-1]] & np.r_[misfits[:-1] <= misfits[1:], False]
    rivals = misfits[is_trough & (np.abs(offsets - offsets[best]) > SAME_PEAK_SECONDS)]
    is_clear = is_trough[best] and misfits[best] < min(MAX_MISFIT, rivals.min(initial=1.0) / MIN_CONTRAST)
    return float(offsets[best]) if is_clear else None


def _misfits(own: Floats, others: Floats, known: Floats) -> Floats:
    """For each offset, one less the correlation under the best rotation and scale (Procrustes), about the means."""
    counts = known.sum(1)
    centred = []
    for turns in (own * known[..., None], others * known[..., None]):
        means = turns.sum(1, keepdims=True) / np.maximum(counts, 1)[:, None, None]
        centred.append((turns - means) * known[..., None])
    spreads = [np.linalg.norm(turns, axis=(1, 2)) for turns in centred]
    shared = np.linalg.svd(centred[0].transpose(0, 2, 1) @ centred[1], compute_uv=False).sum(1)
    is_telling = (counts >= max(MIN_TURNS, counts.max() / 2)) & (spreads[0] > MIN_SPREAD) & (spreads[1] > 0)
    return np.where(is_telling, 1 - shared / np.where(is_telling, spreads[0] * spreads[1], 1.0), 1.0)
