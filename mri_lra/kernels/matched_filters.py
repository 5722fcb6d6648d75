"""Search residuals for small smooth structures, and take out their posterior mean.

The residuals are the rows of one ``(channel, voxel)`` array, each flat with a margin of zeros wide
enough for every access. An atom's z-score is its inner product with a residual, plus the `traces`
value at its place. Its energy is the sum of its squared z-scores over the channels, and its log
odds of being there are ``base + slope * energy``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mri_lra.core.arrays import Floats, Ints
from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import (
    LANES,
    absolute,
    copysign,
    fma,
    lanes_less,
    load,
    load_splat,
    lowest_bit,
    maximum,
    minimum,
    peek,
    poke,
    splat,
    store,
    where_less,
)

RIVAL_REACH = 2  # Chosen: atoms up to so many voxels apart compete to explain one peak.
_RIVALS = 2 * RIVAL_REACH + 1
# Chosen, for speed: log odds that are not worth a closer look, by themselves and under the best.
HOPELESS = -4.0
_OUTCLASSED = 4.5
_LEAST_POSTERIOR = 0.05  # Chosen: less would change no voxel by a fifth of the noise SD.


class Trace(NamedTuple):
    """How a height in the denoised image becomes ``clip((height - foot) * rate, 0, top)``.

    The height is the mean over all directions, or with `spots_only` the least.
    """

    foot: float
    rate: float
    top: float
    spots_only: bool


class Bank(NamedTuple):
    """The flat offsets and weights of all atoms' voxels; where each begins; its base and slope."""

    taps: Ints
    weights: Floats
    bounds: Ints
    bases: Floats
    slopes: Floats


@kernel
def find_traces(
    image: Floats, traces: Floats, start: int, end: int, steps: Ints, rule: Trace
) -> None:
    """Set `traces` by how far each voxel stands above its neighbours on both sides, or below them.

    Along one of `steps`, that height is ``minmod(v[0] - v[step], v[0] - v[-step])``. An edge gives
    0, and so does a NaN. The trace keeps the height's sign.
    """
    zero = splat(0)
    for at in range(start, end, LANES):
        centre, total, low, high = load(image, at), zero, splat(np.inf), splat(-np.inf)
        for offset in steps:
            ahead, behind = centre - load(image, at + offset), centre - load(image, at - offset)
            lesser = copysign(minimum(absolute(ahead), absolute(behind)), ahead)
            along = where_less(zero, ahead * behind, lesser, zero)
            total, low, high = total + along, minimum(low, along), maximum(high, along)
        height = maximum(low, -high) if rule.spots_only else absolute(total) / splat(steps.size)
        size = maximum((height - splat(rule.foot)) * splat(rule.rate), zero)
        store(traces, at, copysign(minimum(size, splat(rule.top)), total))


@kernel
def energies(residuals: Floats, places: Ints, bank: Bank) -> Floats:
    """Each atom's energy at a vector's worth of voxels from each place, ``(atom, voxel)``."""
    found = np.empty((bank.bases.size, places.size * LANES), np.float32)
    for n in range(places.size):
        for atom in range(bank.bases.size):
            energy = _energy(residuals, places[n], bank, atom, splat(0))
            store(found, (atom * places.size + n) * LANES, energy)
    return found


@kernel
def find_peaks(
    residuals: Floats, traces: Floats, start: int, end: int, bank: Bank, least: float
) -> tuple[Ints, Floats]:
    """The voxels in a range where some atom's log odds exceed `least`, and those log odds."""
    taps, weights, bounds, bases, slopes = bank
    places, scores = np.empty(end - start, np.int64), np.empty(end - start, np.float32)
    lanes, count = np.empty(LANES, np.float32), 0
    for at in range(start, end, 4 * LANES):
        b0 = b1 = b2 = b3 = splat(-np.inf)
        for atom in range(bases.size):
            e0 = e1 = e2 = e3 = splat(0)
            for origin in range(at, residuals.size, residuals.shape[1]):
                z0, z1 = load(traces, at), load(traces, at + LANES)
                z2, z3 = load(traces, at + 2 * LANES), load(traces, at + 3 * LANES)
                for tap in range(bounds[atom], bounds[atom + 1]):
                    first, weight = origin + peek(taps, tap), load_splat(weights, tap)
                    z0 = fma(weight, load(residuals, first), z0)
                    z1 = fma(weight, load(residuals, first + LANES), z1)
                    z2 = fma(weight, load(residuals, first + 2 * LANES), z2)
                    z3 = fma(weight, load(residuals, first + 3 * LANES), z3)
                e0, e1, e2, e3 = fma(z0, z0, e0), fma(z1, z1, e1), fma(z2, z2, e2), fma(z3, z3, e3)
            base, slope = load_splat(bases, atom), load_splat(slopes, atom)
            b0, b1 = maximum(b0, fma(slope, e0, base)), maximum(b1, fma(slope, e1, base))
            b2, b3 = maximum(b2, fma(slope, e2, base)), maximum(b3, fma(slope, e3, base))
        for n, best in enumerate((b0, b1, b2, b3)):
            first = at + n * LANES
            store(lanes, 0, best)
            bits = lanes_less(splat(least), best)
            while bits and first + lowest_bit(bits) < end:
                places[count], scores[count] = first + lowest_bit(bits), lanes[lowest_bit(bits)]
                count += 1
                bits &= bits - 1
    return places[:count].copy(), scores[:count].copy()


@kernel
def mean_squares(residuals: Floats, peaks: Ints, rows: Ints, width: int, cap: float) -> Floats:
    """The residuals' mean square around each peak, over `width` voxels of each of `rows`.

    A voxel counts for at most `cap`, so that a structure does not pass for noise.
    """
    found, lanes = np.empty(peaks.size, np.float32), np.empty(LANES, np.float32)
    for n, peak in enumerate(peaks):
        total = count = splat(0)
        for row in rows:
            power = splat(0)
            for first in range(peak + row - width // 2, residuals.size, residuals.shape[1]):
                power = fma(load(residuals, first), load(residuals, first), power)
            total += minimum(power / splat(len(residuals)), splat(cap))
            count += where_less(splat(0), power, splat(1), splat(0))
        store(lanes, 0, total)
        found[n] = _sum_of_first(lanes, width)
        store(lanes, 0, count)
        found[n] /= max(_sum_of_first(lanes, width), 1)
    return found


@kernel
def pursue(
    residuals: Floats,
    traces: Floats,
    peaks: Ints,
    variances: Floats,
    bank: Bank,
    rows: Ints,
    shrinkage: float,
) -> Floats:
    """Take the posterior mean of a structure out of the residuals at each peak, in turn.

    The rivals are all atoms within `RIVAL_REACH` along x of the peak, in each of `rows`; the first
    row is the peak's own. With odds o, energies E and inner products r, rival k has the amplitude

        r[k] * E[k]² / (E[k]² + shrinkage) * o[k] / (1 + sum(o)).

    Energies are first divided by the peak's entry in `variances`. Returns the log of ``sum(o)``
    for each peak, or -inf if it was not worth a look.
    """
    atom_count = bank.bases.size
    most = rows.size * atom_count * _RIVALS
    rivals, scores = np.empty((most, 2), np.int64), np.empty((most, 3), np.float32)
    lanes, in_play = np.empty(LANES, np.float32), np.empty(atom_count, np.bool_)
    log_odds = np.empty(peaks.size, np.float32)
    for n, peak in enumerate(peaks):
        count, best, scale = np.int64(0), -np.inf, splat(1 / variances[n])
        for row in range(rows.size):
            first = peak + rows[row] - RIVAL_REACH
            for atom in range(atom_count):
                if row and not in_play[atom]:
                    continue
                energy = _energy(residuals, first, bank, atom, load(traces, first)) * scale
                odds = fma(load_splat(bank.slopes, atom), energy, load_splat(bank.bases, atom))
                bits = lanes_less(splat(max(best, HOPELESS) - _OUTCLASSED), odds) % (1 << _RIVALS)
                if not row:
                    in_play[atom] = bits != 0
                store(lanes, 0, energy)
                while bits:
                    x = lowest_bit(bits)
                    rivals[count, 0], rivals[count, 1] = first + x, atom
                    scores[count, 0] = bank.bases[atom] + bank.slopes[atom] * lanes[x]
                    scores[count, 1] = lanes[x] * lanes[x] / (lanes[x] * lanes[x] + shrinkage)
                    best, count = max(best, scores[count, 0]), count + 1
                    bits &= bits - 1
            if best < HOPELESS:
                break
        hopeless = best < HOPELESS
        log_odds[n] = (
            -np.inf if hopeless else _take_out(residuals, bank, rivals, scores, count, best)
        )
    return log_odds


@step
def _take_out(
    residuals: Floats, bank: Bank, rivals: Ints, scores: Floats, count: int, best: float
) -> float:
    """Subtract the first `count` rivals, and return the log of their summed odds.

    A rival is its place and atom. Its scores are its log odds, its gain, and room for an amplitude.
    """
    total = 0.0
    for k in range(count):
        scores[k, 0] = np.exp(scores[k, 0] - best)
        total += scores[k, 0]
    with_nothing = total + np.exp(-best)
    if total > _LEAST_POSTERIOR * with_nothing:
        for origin in range(0, residuals.size, residuals.shape[1]):
            for k in range(count):
                place, atom, z = origin + rivals[k, 0], rivals[k, 1], 0.0
                for tap in range(bank.bounds[atom], bank.bounds[atom + 1]):
                    z += peek(bank.weights, tap) * peek(residuals, place + peek(bank.taps, tap))
                scores[k, 2] = z * scores[k, 1] * scores[k, 0] / with_nothing
            for k in range(count):
                place, atom = origin + rivals[k, 0], rivals[k, 1]
                for tap in range(bank.bounds[atom], bank.bounds[atom + 1]):
                    at = place + peek(bank.taps, tap)
                    poke(
                        residuals, at, peek(residuals, at) - scores[k, 2] * peek(bank.weights, tap)
                    )
    return best + np.log(total)


@step
def _energy(residuals: Floats, first: int, bank: Bank, atom: int, trace: Floats) -> Floats:
    """An atom's energy at a vector's worth of voxels."""
    energy = splat(0)
    for origin in range(first, residuals.size, residuals.shape[1]):
        z = trace
        for tap in range(bank.bounds[atom], bank.bounds[atom + 1]):
            z = fma(
                load_splat(bank.weights, tap), load(residuals, origin + peek(bank.taps, tap)), z
            )
        energy = fma(z, z, energy)
    return energy


@step
def _sum_of_first(values: Floats, count: int) -> float:
    total = 0.0
    for n in range(count):
        total += values[n]
    return total
