"""The paper's Algorithm 2: which values share an anchor.

An anchor `a` can stand for the magnitudes `m <= a` with `m * (a - m) < m^2 / snr`, that is, those
in the window `(p * a, a]` with `p = snr / (1 + snr)`. The algorithm takes the fullest window again
and again, while a group costs fewer bits than sparsifying its members.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .arrays import Array, as_array, beside, library, look_up, to_host
from .chunks import SHORT, spans

SORT_LIMIT = 4 * SHORT  # Longer vectors are counted into bins instead of sorted.
_BINS_PER_WINDOW = 12
_MAX_BIN_BITS = 10


@dataclass(slots=True)
class Groups:
    """Anchors in ascending order, and a way to label magnitudes.

    A label is 0 for zero, `g + 1` in the group of `anchors[g]`, and `len(anchors) + 1` for the
    values that are left to the sparsifier.
    """

    anchors: np.ndarray
    label: Callable[[Array], Array]


def hybrid_groups(vector: Tensor, snr: float) -> list[tuple[float, Tensor]]:
    """Each ternary group of `Hybrid(snr)` as its anchor's magnitude and its members' positions.

    The largest group comes first, as in Algorithm 2. Values in no group are sparsified.
    """
    flat = vector.detach().reshape(-1)
    flat = flat if flat.dtype == torch.float64 else flat.float()
    if flat.numel() == 0:
        return []
    groups = find_groups(flat, snr)
    labels = to_host(groups.label(abs(as_array(flat))))
    order = torch.from_numpy(labels.argsort(kind="stable"))
    members = order.split(np.bincount(labels, minlength=len(groups.anchors) + 2).tolist())[1:-1]
    pairs = zip(groups.anchors.tolist(), members, strict=True)
    return sorted(pairs, key=lambda pair: (-len(pair[1]), -pair[0]))


def label_type(anchor_count: int) -> type[np.signedinteger]:
    return np.int8 if anchor_count < 127 else np.int16 if anchor_count < 32767 else np.int32


def find_groups(vector: Tensor, snr: float) -> Groups:
    # Bins are 2^-bits of an octave wide, and a window spans about 1 / (1 + snr) of one or more.
    bits = math.ceil(math.log2(_BINS_PER_WINDOW * (1 + snr) / 1.5))
    if vector.numel() <= SORT_LIMIT or bits > _MAX_BIN_BITS:
        return _groups_by_sorting(vector, snr)
    return _groups_by_counting(vector, snr, bits)


def _groups_by_sorting(vector: Tensor, snr: float) -> Groups:
    values = as_array(vector)
    xp = library(values)
    levels = np.sort(abs(values)) if xp is np else to_host(abs(values).sort().values)
    levels = levels[levels.searchsorted(0, side="right") :]
    exact = levels.astype(np.float64)
    starts = exact.searchsorted(exact * (snr / (1 + snr)), side="right")
    anchors, labels = _choose(levels, starts, np.arange(len(levels) + 1), snr)
    # Equal magnitudes share a label, so it does not matter which of them the search finds.
    bounds, table = beside(levels, values), beside(labels, values)
    return Groups(
        anchors, lambda magnitudes: table[xp.searchsorted(bounds, magnitudes, side="right")]
    )


def _groups_by_counting(vector: Tensor, snr: float, bits: int) -> Groups:
    """Bin `k` holds the magnitudes in `(edge(k - 1), edge(k)]`, so bin 0 holds only zeros.

    Anchors are upper edges, and a window takes only the bins that lie wholly inside it.
    """
    values = as_array(vector)
    xp = library(values)
    double = vector.dtype == torch.float64
    shift = (52 if double else 23) - bits
    bin_count = 1 << ((11 if double else 8) + bits)

    def bin_of(magnitudes: Array) -> Array:
        keys = magnitudes.view(xp.int64 if double else xp.int32) + ((1 << shift) - 1)
        keys >>= shift
        return keys

    def edge(keys: np.ndarray) -> np.ndarray:
        return (keys << shift).view("f8") if double else (keys << shift).astype("i4").view("f4")

    histogram = vector.new_zeros(bin_count, dtype=torch.int64)
    for span in spans(vector):
        counts = torch.as_tensor(bin_of(abs(values[span])), device=vector.device).bincount()
        histogram[: len(counts)] += counts
    sizes = to_host(histogram)
    keys = sizes[1:].nonzero()[0] + 1
    levels, floors = edge(keys), edge(keys - 1).astype(np.float64)
    starts = floors.searchsorted(levels.astype(np.float64) * (snr / (1 + snr)))
    anchors, labels = _choose(levels, starts, np.concatenate([[0], sizes[keys].cumsum()]), snr)
    labels_by_bin = np.zeros(bin_count, labels.dtype)
    labels_by_bin[keys] = labels[1:]
    table = beside(labels_by_bin, values)
    return Groups(anchors, lambda magnitudes: look_up(table, bin_of(magnitudes)))


def _choose(
    levels: np.ndarray, starts: np.ndarray, below: np.ndarray, snr: float
) -> tuple[np.ndarray, np.ndarray]:
    """Run the greedy loop, and return the anchors and the labels of zero and of every level.

    `levels` ascend. The window of level `j` begins at level `starts[j]`, and `below[j]` values lie
    under level `j`. No later window can reach across a chosen one, so the levels above it and
    those below it are separate problems.
    """
    break_even = 1 + 1 / snr  # The size s at which 32 + 2 (s - 1) = (32 p + 2 (1 - p)) s.
    under_window, through_level = below[starts], below[1:]
    windows, pending = [], [(0, len(levels))]
    while pending:
        low, high = pending.pop()
        if below[high] - below[low] <= break_even:
            continue
        sizes = through_level[low:high] - np.maximum(under_window[low:high], below[low])
        top = high - 1 - int(sizes[::-1].argmax())  # Ties go to the larger anchor.
        if sizes[top - low] > break_even:
            start = max(int(starts[top]), low)
            windows.append((start, top))
            pending += (low, start), (top + 1, high)
    windows.sort()
    labels = np.full(len(levels) + 1, len(windows) + 1, label_type(len(windows)))
    labels[0] = 0
    for label, (start, top) in enumerate(windows, 1):
        labels[start + 1 : top + 2] = label
    return levels[[top for _, top in windows]], labels
