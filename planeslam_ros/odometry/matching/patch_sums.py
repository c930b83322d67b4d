"""The loops over patches: which of them count, and what they add up to in an alignment."""

import math

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.geometry.small_matrices import generalised_eigh

MIN_SHIFT = 2.0  # samples that a patch must have moved; the blur spreads a dot over about as much
MIN_RIDING_CORRELATION = 0.4  # with what travels along; noise stays under it


@kernel
def flows_of(jacobians: Floats, steps: Floats) -> Floats:
    """(N, 2, K) samples by which each of the (K, 6) steps moves each patch."""
    flows = np.zeros((len(jacobians), 2, len(steps)))
    for i in range(len(jacobians)):
        for k in range(len(steps)):
            for a in range(6):
                flows[i, 0, k] += jacobians[i, 0, a] * steps[k, a]
                flows[i, 1, k] += jacobians[i, 1, a] * steps[k, a]
    return flows


@kernel
def signal_shares(structure: Floats, noise: Floats, flows: Floats) -> Floats:
    """(N,) the share of the squared gradients that is not noise, along the best of (N, 2, K) directions."""
    shares = np.empty(len(noise))
    for i in range(len(noise)):
        best = 0.0
        for k in range(flows.shape[2]):
            across, down = flows[i, 0, k], flows[i, 1, k]
            best = max(best, _energy(structure, i, across, down) / (across * across + down * down + 1e-12))
        shares[i] = 1 - noise[i] / (best + 1e-12)
    return shares


@kernel
def have_moved(flows: Floats, shift: Floats, correlation: Floats, riding: Floats) -> Bools:
    """Those that (N, 2, 1) flows have moved, and that fit there better than as a thing that rides along."""
    moved = np.empty(len(flows), np.bool_)
    for i in range(len(flows)):
        rides = riding[i] > max(correlation[i], MIN_RIDING_CORRELATION)
        moved[i] = min(math.hypot(flows[i, 0, 0], flows[i, 1, 0]), shift[i]) > MIN_SHIFT and not rides
    return moved


@kernel
def summed_vectors(jacobians: Floats, vectors: Floats, weights: Floats) -> Floats:
    """The sum of w J' v."""
    total = np.zeros(jacobians.shape[2])
    for i in range(len(jacobians)):
        for a in range(len(total)):
            total[a] += weights[i] * (jacobians[i, 0, a] * vectors[i, 0] + jacobians[i, 1, a] * vectors[i, 1])
    return total


@kernel
def summed_tensors(jacobians: Floats, tensors: Floats, weights: Floats) -> Floats:
    """The sum of w J' A J, with the symmetric part of each A."""
    size = jacobians.shape[2]
    total = np.zeros((size, size))
    for i in range(len(jacobians)):
        mixed = (tensors[i, 0, 1] + tensors[i, 1, 0]) / 2
        for a in range(size):
            across = weights[i] * (tensors[i, 0, 0] * jacobians[i, 0, a] + mixed * jacobians[i, 1, a])
            down = weights[i] * (mixed * jacobians[i, 0, a] + tensors[i, 1, 1] * jacobians[i, 1, a])
            for b in range(size):
                total[a, b] += across * jacobians[i, 0, b] + down * jacobians[i, 1, b]
    return total


@kernel
def flow_moment(jacobians: Floats, counts: Bools) -> Floats:
    """The mean of J' J over the patches that count. Between a step and itself it gives their mean squared shift."""
    total, count = np.zeros((6, 6)), 0
    for i in range(len(jacobians)):
        count += counts[i]
    for i in range(len(jacobians)):
        for a in range(6 if counts[i] else 0):
            for b in range(6):
                total[a, b] += (
                    jacobians[i, 0, a] * jacobians[i, 0, b] + jacobians[i, 1, a] * jacobians[i, 1, b]
                ) / count
    return total


@kernel
def agreement(flows: Floats, both: Floats, shared: Floats, clarity: Floats) -> tuple[Floats, Floats, Floats]:
    """How well two pictures' gradients agree along combinations of K directions.

    `both` is the mean of their structure tensors, and `shared` is the one across them. Returns the K correlations,
    the combinations as rows, and how many patches each rests on in effect.
    """
    count, _, size = flows.shape
    weights = np.empty(count)
    for i in range(count):
        energy = 1e-30
        for k in range(size):
            energy += _energy(both, i, flows[i, 0, k], flows[i, 1, k])
        weights[i] = clarity[i] * clarity[i] / energy
    whole = summed_tensors(flows, both, weights)
    for k in range(size):
        whole[k, k] += 1e-9
    correlations, combinations = generalised_eigh(summed_tensors(flows, shared, weights), whole)
    patches = np.empty(size)
    for k in range(size):
        squares = 1e-12
        for i in range(count):
            across = down = 0.0
            for j in range(size):
                across, down = across + flows[i, 0, j] * combinations[k, j], down + flows[i, 1, j] * combinations[k, j]
            share = weights[i] * _energy(both, i, across, down)  # the shares of all patches sum to 1
            squares += share * share
        patches[k] = 1 / squares
    return correlations, combinations, patches


@kernel
def _energy(tensors: Floats, i: int, across: float, down: float) -> float:
    mixed = tensors[i, 0, 1] + tensors[i, 1, 0]
    return float(across * across * tensors[i, 0, 0] + across * down * mixed + down * down * tensors[i, 1, 1])
