"""All arrays are contiguous. Vectors are float32, and a list of them stands for one vector."""

from numpy import ndarray

_Parameters = list[tuple[int, int]]  # each piece's address and number of values
_Step = float | tuple[ndarray, ndarray]  # or each piece's float32 step and int64 size
# symbols, their bits, positions, escapes, step, weight
_Grid = tuple[ndarray, int, ndarray, ndarray, _Step, float]

def all_finite(x: _Parameters, /) -> bool: ...
def subtract(out: ndarray, x: _Parameters, p: ndarray, s: ndarray | None, /) -> None:
    """out = x - p + s"""

def advance(x: _Parameters, p: ndarray, s: ndarray, c: ndarray, weight: float, /) -> None:
    """p += c;  x = p;  s -= weight * c"""

def rounding_noise(z: ndarray, step: float, allowance: float, /) -> float:
    """The sum of f * (1 + allowance - f), where f is the fractional part of |z| / step."""

def round_to_symbols(
    z: ndarray, dither: list[ndarray], step: _Step, bits: int, /
) -> tuple[bytes, bytes, bytes]:
    """z = step * floor(z / step + dither). Returns int64 gaps, int64 escapes and symbols."""

def add_grids(out: ndarray, grids: list[_Grid], /) -> None:
    """For each in turn: out += weight * step * symbols;  out[positions] += weight * step * escapes

    The positions ascend.
    """

def best_candidate(
    z: ndarray, norm: float, budget: float, safe_step: float, /
) -> tuple[float, float]:
    """The largest of 32 steps whose noise fits the budget, and that noise."""

def find_steps(
    steps: ndarray, z: ndarray, sizes: ndarray, budget: float, allowance: float, /
) -> tuple[float, float, float, float]:
    """Fills in a step for each piece, and returns the other fields of a `Plan`."""

def round_to_codes(z: ndarray, dither: ndarray, step: _Step, /) -> bytes:
    """z = step * floor(z / step + dither). Returns the integers' zigzag codes, as int64."""

def add_codes(out: ndarray, codes: ndarray, step: _Step, weight: float, /) -> None:
    """out += weight * step * unzigzag(codes)"""

def pack_rice(values: ndarray, width: int, /) -> bytes: ...
def unpack_rice(window: ndarray, count: int, width: int, /) -> tuple[bytes, int, int] | None:
    """The int64 values, the bits used and the longest unary part. None if the window is short."""
