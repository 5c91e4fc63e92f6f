"""Messages among all ranks, counted to the byte, in the simulator or on real links."""

import functools
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from bench.periods.codes import Code

HEADER_BYTES = 4  # a message's length
_TIMEOUT_SECONDS = 600


class Channel:
    """One ordered stream of exchanges. This one is for `dcdgd.simulate`, where nothing waits."""

    def __init__(self) -> None:
        self.rank, self.ranks = dist.get_rank(), dist.get_world_size()
        self.others = [rank for rank in range(self.ranks) if rank != self.rank]
        self.bytes_sent = 0

    def exchange(self, messages: list[bytes]) -> list[bytes]:
        """Send `messages[r]` to each rank r, and return what each sent to this one."""
        self.bytes_sent += sum(HEADER_BYTES + len(messages[other]) for other in self.others)
        return self._carry(messages)

    def gather(self, message: bytes) -> list[bytes]:
        return self.exchange([message] * self.ranks)

    def mean(self, values: Tensor, code: Code) -> Tensor:
        """Each rank averages one share and codes it again: a ring's bytes in two hops.

        A ring would round at each of its hops. Here a value is rounded twice on any network.
        """
        shares = values.tensor_split(self.ranks)
        own = shares[self.rank]
        arrived = self.exchange([b"" if share is own else code.encode(share) for share in shares])
        total = sum((code.decode(arrived[other], len(own)) for other in self.others), own)
        means = self.gather(code.encode(total / self.ranks))
        return torch.cat([code.decode(m, len(s)) for m, s in zip(means, shares, strict=True)])

    def begin_mean(self, values: Tensor, code: Code) -> Callable[[], Tensor]:
        """Start `mean`, and return a function that waits for it."""
        result = self.mean(values, code)
        return lambda: result

    def _carry(self, messages: list[bytes]) -> list[bytes]:
        everyone: list[Any] = [None] * self.ranks
        dist.all_gather_object(everyone, _Uncopied(messages))
        return [sent[self.rank] for sent in everyone]


class _Uncopied(tuple):
    """The simulator would otherwise walk through every rank's messages for every rank."""

    def __deepcopy__(self, memo: object) -> "_Uncopied":
        return self


class GlooChannel(Channel):
    """Straight to each rank, with `begin_mean` in a thread of its own."""

    def __init__(self, tag: int, longest: int) -> None:
        super().__init__()
        self._tag, self._room = tag, HEADER_BYTES + longest
        self._thread = ThreadPoolExecutor(1)
        # gloo sends only once it hears of a receive. Posted ahead, that costs no extra hop.
        self._receives = deque(self._post_receives() for _ in range(2))

    def begin_mean(self, values: Tensor, code: Code) -> Callable[[], Tensor]:
        future = self._thread.submit(self.mean, values, code)
        return functools.partial(future.result, _TIMEOUT_SECONDS)

    def _post_receives(self) -> dict[int, tuple[Tensor, Any]]:
        rooms = {other: torch.empty(self._room, dtype=torch.uint8) for other in self.others}
        return {r: (room, dist.irecv(room, r, tag=self._tag)) for r, room in rooms.items()}

    def _carry(self, messages: list[bytes]) -> list[bytes]:
        sends: list[Any] = []
        for other in self.others:
            frame = len(messages[other]).to_bytes(HEADER_BYTES, "little") + messages[other]
            if len(frame) > self._room:  # gloo would abort the receiver
                raise ValueError(f"{len(frame)} bytes do not fit a channel of {self._room}")
            tensor = torch.frombuffer(bytearray(frame), dtype=torch.uint8)
            sends.append(dist.isend(tensor, other, tag=self._tag))
        arrived = list(messages)
        for other, (room, receive) in self._receives.popleft().items():
            receive.wait()
            view = room.numpy().data
            length = int.from_bytes(view[:HEADER_BYTES], "little")
            arrived[other] = bytes(view[HEADER_BYTES : HEADER_BYTES + length])
        self._receives.append(self._post_receives())
        for send in sends:
            send.wait()
        return arrived
