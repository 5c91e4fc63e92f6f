"""The paper's way to count a message's bits: by formula, with no positions and no padding."""

import math

from torch import Tensor

from torch_dcdgd import Compressor, Hybrid, Sparsifier, Ternary
from torch_dcdgd.compressors.anchors import hybrid_groups

FLOAT_BITS, TERNARY_BITS, ZERO_BITS = 32, 2, 1


def paper_bits(compressor: Compressor, vector: Tensor, decoded: Tensor) -> Tensor:
    """The cost of each row of `decoded`, a compressed form of `vector`. NaN without a formula."""
    size, kept = len(vector), decoded != 0
    if isinstance(compressor, Sparsifier):
        floats, others = kept.sum(-1), ZERO_BITS
    elif isinstance(compressor, Ternary):
        floats, others = decoded.new_ones(len(decoded)), TERNARY_BITS
    elif isinstance(compressor, Hybrid) and compressor.snr is not None:
        groups = hybrid_groups(vector, compressor.snr)
        for _, members in groups:
            kept[:, members] = False
        floats = len(groups) + kept.sum(-1)
        others = TERNARY_BITS + math.ceil(math.log2(len(groups) + 1))
    else:
        return decoded.new_full((len(decoded),), math.nan)
    return FLOAT_BITS * floats + others * (size - floats)
