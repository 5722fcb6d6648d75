"""Block matching: for each reference patch, the most similar patches in a window around it.

Images are flat C-ordered ``(slice, y, x)`` arrays followed by `LANES` spare zeros, and a patch is
named by the flat offset of its first voxel. Several channels may follow one another before the
spare zeros; a distance is then the sum over all of them.
"""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Floats, Ints, Mask
from mri_lra.kernels.jit import kernel, step
from mri_lra.kernels.simd import (
    LANES,
    aligned,
    fma,
    lane_max,
    lane_sum,
    lanes_less,
    load,
    load_splat,
    lowest_bit,
    maximum,
    peek,
    poke,
    splat,
    store,
    where_less,
)

Triple = tuple[int, int, int]

_FAR = np.float32(3e38)
_LANE_INDEX = np.arange(LANES, dtype=np.float32)


@kernel
def match(
    image: Floats,
    shape: Triple,
    patch: Triple,
    window: Triple,
    compared: Mask,
    references: Ints,
    size: int,
    nearest_first: bool,
) -> tuple[Ints, Floats]:
    """Find the `size` nearest patches to each reference, the reference itself included.

    `window` is the number of positions searched along each axis. At a border it slides inwards.
    `compared` marks the voxels of a patch that count. Returns the patches and their summed squared
    differences, each ``(reference, size)``.
    """
    chunks = (window[2] + LANES - 1) // LANES
    count = window[0] * window[1] * chunks
    starts = np.empty(count, np.int64)
    distances = aligned(count * LANES)
    channels = (image.size - LANES) // (shape[0] * shape[1] * shape[2])
    run = (patch[2] + 2 * LANES - 2) // LANES * LANES
    row = channels * run
    plane = (window[1] + patch[1] - 1) * row
    rows = aligned((window[0] + patch[0] - 1) * plane)
    corners = np.empty(window[0] * window[1], np.int64)
    for n in range(corners.size):
        corners[n] = n // window[1] * plane + n % window[1] * row
    taps = np.empty((compared.size * channels, 2), np.int64)
    taps = taps[: _list_taps(taps, compared, shape, channels, run, plane)]
    values = np.empty(len(taps), np.float32)
    patches = np.empty((references.size, size), np.int64)
    nearness = np.empty((references.size, size), np.float32)
    for n in range(references.size):
        own = _list_candidates(starts, references[n], shape, patch, window, chunks)
        for tap in range(len(taps)):
            poke(values, tap, peek(image, references[n] + peek(taps, 2 * tap)))
        for chunk in range(chunks):
            _copy_rows(rows, image, starts[chunk], shape, patch, window, run)
            _measure(distances[chunk * LANES :], chunks * LANES, rows, corners, taps, values)
        farthest = _discard_overhang(distances, chunks, window[2])
        distances[own] = -1  # first even among identical patches
        _select(patches[n], nearness[n], distances, starts, farthest)
        if nearest_first:
            _sort(patches[n], nearness[n])
    return patches, nearness


@kernel
def drop_constant(image: Floats, voxels: Ints, references: Ints) -> Ints:
    """The references that vary. A constant patch holds no noise: it is masked air or padding."""
    kept = np.empty(references.size, np.int64)
    count = 0
    for reference in references:
        for voxel in voxels:
            if image[reference + voxel] != image[reference]:
                kept[count] = reference
                count += 1
                break
    return kept[:count]


@step
def _list_candidates(
    starts: Ints, reference: int, shape: Triple, patch: Triple, window: Triple, chunks: int
) -> int:
    """List the first patch of each vector of candidates; return the reference's own index."""
    row, x = reference // shape[2], reference % shape[2]
    z, y = row // shape[1], row % shape[1]
    z0 = max(0, min(z - window[0] // 2, shape[0] - patch[0] + 1 - window[0]))
    y0 = max(0, min(y - window[1] // 2, shape[1] - patch[1] + 1 - window[1]))
    x0 = max(0, min(x - window[2] // 2, shape[2] - patch[2] + 1 - window[2]))
    n = 0
    for k in range(z0, z0 + window[0]):
        for j in range(y0, y0 + window[1]):
            for chunk in range(chunks):
                starts[n] = (k * shape[1] + j) * shape[2] + x0 + chunk * LANES
                n += 1
    return ((z - z0) * window[1] + y - y0) * chunks * LANES + x - x0


@step
def _list_taps(
    taps: Ints, compared: Mask, shape: Triple, channels: int, run: int, plane: int
) -> int:
    """List each compared voxel's offset in the image and in the copied rows, and count them."""
    (depth, height, width), count = compared.shape, 0
    for z in range(depth):
        for y in range(height):
            for channel in range(channels):
                for x in range(width):
                    if compared[z, y, x]:
                        taps[count, 0] = ((channel * shape[0] + z) * shape[1] + y) * shape[2] + x
                        taps[count, 1] = z * plane + (y * channels + channel) * run + x
                        count += 1
    return count


@step
def _copy_rows(
    rows: Floats,
    image: Floats,
    start: int,
    shape: Triple,
    patch: Triple,
    window: Triple,
    run: int,
) -> None:
    """Copy the rows that one vector's width of the window reads, each into `run` floats.

    They are read many times. In the image they would lie so far apart as to evict one another.
    """
    target, channel = 0, shape[0] * shape[1] * shape[2]
    for z in range(window[0] + patch[0] - 1):
        for y in range(window[1] + patch[1] - 1):
            source = start + (z * shape[1] + y) * shape[2]
            while source < image.size - LANES:
                for x in range(0, patch[2] - 1, LANES):
                    store(rows, target + x, load(image, source + x))
                store(rows, target + patch[2] - 1, load(image, source + patch[2] - 1))
                target += run
                source += channel


@step
def _measure(
    distances: Floats, stride: int, rows: Floats, corners: Ints, taps: Ints, values: Floats
) -> None:
    """A vector of distances for each row of the window; four at a time, to hide the latency."""
    end = corners.size - 1
    for n0 in range(0, corners.size, 4):
        n1, n2, n3 = min(n0 + 1, end), min(n0 + 2, end), min(n0 + 3, end)
        s0, s1, s2, s3 = peek(corners, n0), peek(corners, n1), peek(corners, n2), peek(corners, n3)
        sum0 = sum1 = sum2 = sum3 = splat(0)
        for tap in range(values.size):
            value, at = load_splat(values, tap), peek(taps, 2 * tap + 1)
            d0, d1 = value - load(rows, s0 + at), value - load(rows, s1 + at)
            d2, d3 = value - load(rows, s2 + at), value - load(rows, s3 + at)
            sum0, sum1 = fma(d0, d0, sum0), fma(d1, d1, sum1)
            sum2, sum3 = fma(d2, d2, sum2), fma(d3, d3, sum3)
        store(distances, n0 * stride, sum0)
        store(distances, n1 * stride, sum1)
        store(distances, n2 * stride, sum2)
        store(distances, n3 * stride, sum3)


@step
def _discard_overhang(distances: Floats, chunks: int, width: int) -> float:
    """Put the lanes beyond the window out of reach; return the largest distance within it."""
    lane, farthest, ceiling = load(_LANE_INDEX, 0), splat(0), splat(_FAR / 4)
    for chunk in range(chunks):
        inside = splat(width - chunk * LANES)
        for at in range(chunk * LANES, distances.size, chunks * LANES):
            values = load(distances, at)
            values = where_less(values, ceiling, values, ceiling)  # an overflow stays a candidate
            farthest = maximum(farthest, where_less(lane, inside, values, farthest))
            store(distances, at, where_less(lane, inside, values, splat(_FAR)))
    return lane_max(farthest)


@step
def _select(
    patches: Ints, nearness: Floats, distances: Floats, starts: Ints, farthest: float
) -> None:
    """Take the nearest candidates by bisecting on a cut-off, which is far cheaper than sorting."""
    size = patches.size
    low, high = np.float32(0), np.float32(farthest * 1.001 + 1e-30)
    for _ in range(48):
        # Distances span decades, so come down in strides until the cut-off is bracketed.
        middle = np.float32(0.5 * (low + high) if low > 0 else 0.25 * high)
        if not low < middle < high:
            break
        even, odd, cut = splat(0), splat(0), splat(middle)
        for at in range(0, distances.size, LANES):
            even, odd = odd, even + where_less(load(distances, at), cut, splat(1), splat(0))
        below = lane_sum(even + odd)
        if below <= size:
            low = middle
        if below >= size:
            high = middle
    taken = _take(patches, nearness, np.int64(0), distances, starts, -_FAR, low)
    _take(patches, nearness, taken, distances, starts, low, high)  # ties, in window order


@step
def _take(
    patches: Ints,
    nearness: Floats,
    taken: int,
    distances: Floats,
    starts: Ints,
    low: float,
    high: float,
) -> int:
    for n in range(starts.size):
        if taken == patches.size:
            break
        values = load(distances, n * LANES)
        bits = lanes_less(values, splat(high)) & ~lanes_less(values, splat(low))
        while bits and taken < patches.size:
            lane = lowest_bit(bits)
            poke(patches, taken, starts[n] + lane)
            poke(nearness, taken, peek(distances, n * LANES + lane))
            taken += 1
            bits &= bits - 1
    return taken


@step
def _sort(patches: Ints, nearness: Floats) -> None:
    for n in range(1, patches.size):
        patch, distance, place = patches[n], nearness[n], n
        while place > 0 and nearness[place - 1] > distance:
            patches[place], nearness[place] = patches[place - 1], nearness[place - 1]
            place -= 1
        patches[place], nearness[place] = patch, distance
