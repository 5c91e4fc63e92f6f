"""The one way in which the recurrence uses a compressor, built in or the user's own."""

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices import is_accelerator
from .base import Compressor, MessageError
from .builtin import Builtin, Dense, SnrCompressor, format_setting, is_number
from .chunks import norm_of
from .grid import add_in_one_pass
from .levelling import find_shifts, read_shifts, scale
from .on_device import Finish, round_on_device, suits_device
from .packing import Pack, Reader, bytes_to_tensor, ready, tensor_to_bytes
from .piecewise import PIECEWISE, Piecewise, parse_pieces, round_pieces
from .quantizer import Quantizer

Sizes = np.ndarray | None


class Codec:
    """Compresses, checks and sums blocks: contiguous 1-D float32 or float64 vectors.

    `sizes`, from `piece_sizes`, says where a block's tensors meet, so that one that moves far puts
    no noise on one that moves little. Sender and receivers must give the same.

    It keeps nothing between calls, so threads may share it and a resumed run repeats exactly.
    """

    def __init__(self, compressor: Any, default_snr: float) -> None:
        if isinstance(compressor, type):
            raise TypeError(
                f"compressor must be an instance: write {compressor.__name__}(), with parentheses."
            )
        methods = (getattr(compressor, name, None) for name in ("encode", "decode"))
        if not all(map(callable, methods)):
            raise TypeError(
                "compressor must be an object such as Quantizer() or Hybrid(snr=3), or your own "
                "with the methods encode(vector, generator) and decode(message, like), "
                f"not {compressor!r}."
            )
        if isinstance(compressor, SnrCompressor):
            compressor = compressor._with_default(default_snr)
        snr: Any = getattr(compressor, "snr", None)
        if snr is not None and not (is_number(snr) and snr > 0):
            raise ValueError(f"A compressor's snr must be a number above 0 or None, not {snr!r}.")
        self.compressor: Compressor = compressor
        self.snr: float | None = None if snr is None else float(snr)
        self._name = type(compressor).__name__
        self._users_turn = threading.Lock()  # A user's compressor need not be safe for threads.
        if isinstance(compressor, Builtin):
            self.description = f"{self._name}({compressor._settings()})"
        else:
            self.description = f"{self._name}({format_setting('snr', self.snr)})"

    def max_bytes(self, like: Tensor, sizes: Sizes = None) -> int:
        """A bound on the size of a message for `like`."""
        if builtin := self._unmodified_builtin():
            return builtin._max_bytes(like.numel(), like.dtype)
        return 4 * like.numel() * like.element_size() + 1024 + (0 if sizes is None else len(sizes))

    def round(
        self, vector: Tensor, generator: torch.Generator | None, sizes: Sizes = None
    ) -> tuple[Pack, float, float]:
        """Overwrite `vector` with what receivers will decode, and draw all random numbers.

        Returns a function that packs the message, the vector's energy and the noise energy. The
        function may run later and on any thread, whatever becomes of `vector`. The noise is the
        expected one where that is known for free, and otherwise the one that occurred.
        """
        vector = vector.detach() if vector.requires_grad else vector
        builtin = self._unmodified_builtin()
        if sizes is not None and isinstance(builtin, Piecewise):
            return round_pieces(vector, sizes, builtin._plan(vector, sizes), generator)
        norm = norm_of(vector)
        if builtin:
            pack, noise = builtin._round(vector, norm, vector.dtype, generator)
            return pack, norm * norm, noise

        levelled, prefix = vector.clone(), b""
        if sizes is not None:
            shifts = find_shifts(vector, sizes)
            scale(levelled, sizes, shifts, 2.0)
            prefix = shifts.tobytes()
        with self._users_turn:
            message = prefix + self._encode(levelled, generator)
        decoded = self._decode_pieces(message, vector, sizes)
        error_norm = norm_of(decoded - vector)
        vector.copy_(decoded)
        return ready(message), norm * norm, error_norm * error_norm

    def start(self, vector: Tensor, generator: torch.Generator | None, sizes: Sizes) -> Finish:
        """`round` with all its results given later, so that an accelerator need not be awaited."""
        builtin = self._unmodified_builtin()
        if is_accelerator(vector.device) and isinstance(builtin, Quantizer):
            budget = builtin._budget(vector.dtype)
            if suits_device(vector.numel(), budget):
                return round_on_device(vector, sizes, budget, generator)
        pack, signal, noise = self.round(vector, generator, sizes)
        return lambda: (pack(), signal, noise)

    @property
    def parses_on_host(self) -> bool:
        return self._unmodified_builtin() is not None

    def parse(self, message: bytes | memoryview, like: Tensor, sizes: Sizes = None) -> object:
        """Check and unpack a message for `accumulate`. Raises MessageError if it is malformed."""
        if len(message) > self.max_bytes(like, sizes):
            raise MessageError(
                f"The message has {len(message)} bytes, more than {like.numel()} values can need."
            )
        if builtin := self._unmodified_builtin():
            reader = Reader(message)
            if sizes is not None and isinstance(builtin, Piecewise) and message[:1] == PIECEWISE:
                parsed = parse_pieces(reader, sizes, like.numel(), like.dtype)
            else:
                parsed = builtin._parse(reader, like.numel(), like.dtype)
            reader.finish()
            return parsed
        return Dense(self._decode_pieces(message, like, sizes))

    def for_pieces(self, message: bytes, sizes: Sizes) -> bytes:
        """A message that was made without `sizes`, in the form that `parse` reads with them."""
        if sizes is None or self._unmodified_builtin():
            return message
        return bytes(len(sizes)) + message

    def accumulate(self, out: Tensor, terms: list[tuple[float, Any]]) -> None:
        """Add each parsed message to `out`, times its weight."""
        if not add_in_one_pass(out, terms):
            for weight, parsed in terms:
                parsed.add_to(out, weight)

    def _unmodified_builtin(self) -> Builtin | None:
        compressor = self.compressor
        if (
            isinstance(compressor, Builtin)
            and getattr(compressor.encode, "__func__", None) is Builtin.encode
            and getattr(compressor.decode, "__func__", None) is Builtin.decode
        ):
            return compressor
        return None

    def _encode(self, vector: Tensor, generator: torch.Generator | None) -> bytes:
        limit = self.max_bytes(vector)
        encoded = self.compressor.encode(vector, generator)
        try:
            message = bytes(tensor_to_bytes(encoded))
        except (TypeError, MessageError) as error:
            raise TypeError(f"{self._name}.encode returned the wrong thing. {error}") from None
        if len(message) > limit:
            raise ValueError(
                f"{self._name}.encode returned {len(message)} bytes for {vector.numel()} values; "
                f"a message may have at most {limit}."
            )
        return message

    def _decode_pieces(self, message: bytes | memoryview, like: Tensor, sizes: Sizes) -> Tensor:
        with self._users_turn:
            if sizes is None:
                return self._decode(message, like)
            shifts = read_shifts(Reader(message), sizes)
            decoded = self._decode(message[len(shifts) :], like)
        scale(decoded, sizes, shifts, 0.5)
        return decoded

    def _decode(self, message: bytes | memoryview, like: Tensor) -> Tensor:
        # A blank `like` keeps the user's code away from the recurrence's state, and makes the
        # sender decode from the same arguments as its neighbors.
        try:
            decoded = self.compressor.decode(bytes_to_tensor(message), torch.zeros_like(like))
        except MessageError:
            raise
        except Exception as error:
            raise MessageError(f"{self._name}.decode raised {error!r}") from error
        if not isinstance(decoded, Tensor) or decoded.shape != like.shape:
            found = tuple(decoded.shape) if isinstance(decoded, Tensor) else type(decoded).__name__
            raise MessageError(
                f"{self._name}.decode must return a tensor of shape {tuple(like.shape)}, "
                f"not {found}."
            )
        # The copy lets a decoder reuse its output buffer.
        decoded = decoded.detach().to_dense().to(like.device, like.dtype, copy=True)
        if not torch.isfinite(decoded).all():
            raise MessageError(f"{self._name}.decode returned NaN or infinity.")
        return decoded
