"""What the transport needs from the world. gloo, `Hosts` and the simulator each provide it."""

from collections.abc import Callable, Collection
from contextvars import ContextVar
from typing import Any, Protocol, runtime_checkable

Edge = tuple[int, int]
OnFrame = Callable[[memoryview], None]  # may use its buffer only until it returns
OnClose = Callable[[], None]


def edge(a: int, b: int) -> Edge:
    return (a, b) if a < b else (b, a)


class Store(Protocol):
    """The part of `torch.distributed.Store` that set-up uses."""

    def set(self, key: str, value: str, /) -> None: ...
    def get(self, key: str, /) -> bytes: ...
    def check(self, keys: list[str], /) -> bool: ...
    def add(self, key: str, amount: int, /) -> int: ...


class Monitor(Protocol):
    """The part of `threading.Condition` that guards and signals a rank's inboxes."""

    def __enter__(self) -> Any: ...
    def __exit__(self, kind: Any, error: Any, traceback: Any, /) -> Any: ...
    def wait(self, timeout: float, /) -> Any: ...
    def notify_all(self) -> None: ...


class Link(Protocol):
    """An ordered stream of frames to one neighbor."""

    frames_delivered: int

    def send(self, header: bytes, body: memoryview) -> None:
        """Never blocks and never fails: a broken link reports itself through `on_close`.

        The link may keep `body` for later, so its bytes must not change.
        """

    def close(self) -> None: ...

    def join(self, seconds: float) -> None:
        """After `close`, wait for the link's thread to end."""


class Timer(Protocol):
    def cancel(self) -> None: ...
    def join(self, seconds: float) -> None: ...


class Fabric(Protocol):
    """One rank's way to the others."""

    rank: int
    world_size: int
    frame_bytes: int
    delivers_at_once: bool  # if so, closing a link loses nothing that was sent

    @property
    def monitor(self) -> Monitor: ...

    def now(self) -> float: ...

    def label(self, rank: int) -> str:
        """How messages name a rank."""

    def every(self, seconds: float, job: Callable[[], None]) -> Timer:
        """Repeat `job` in the background, whatever the user's code does."""

    def collective_of(self, thread: int) -> str:
        """The user's own collective over all ranks that this thread is blocked in, or ""."""

    def at_exit(self, leave: Callable[[], None]) -> None:
        """Call this bound method when the rank ends, unless its object is gone by then."""


class StoreFabric(Fabric, Protocol):
    """Ranks that a launcher started together. They meet in a store, and link once."""

    @property
    def store(self) -> Store: ...

    def connect(
        self, peer: int, session: str, timeout: float, on_frame: OnFrame, on_close: OnClose
    ) -> Link:
        """Both ends call this."""


class Session(Protocol):
    """One wrapper's links. One forms whenever two hosts seek each other and have none."""

    def seek(self, ranks: Collection[int]) -> None: ...

    def diagnosis(self, rank: int) -> str:
        """Why there is no link, as a clause about that host."""

    def refuses(self, rank: int) -> bool:
        """Whether it has turned this host's secret down."""

    def close(self) -> None: ...


@runtime_checkable
class SessionFabric(Fabric, Protocol):
    """Hosts that start on their own, and may link at any time."""

    def open_session(self, on_link: Callable[[int, Link], tuple[OnFrame, OnClose]]) -> Session: ...

    def discount(self, session: Session) -> None:
        """It has failed and is closed, so the next one pairs with a restarted host's first."""

    def complete(self, session: Session) -> None:
        """Its training has come to an end, so it counts for this process's later `Hosts` too."""


# Set in a simulated rank's thread, where it takes the place of any process group.
simulated_fabric: ContextVar[StoreFabric | None] = ContextVar("simulated_fabric", default=None)
