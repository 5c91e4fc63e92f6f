"""An Ethernet switch that holds every frame back for a fixed time, for kernels without netem.

    python delay_switch.py SECONDS TAP=MAC TAP=MAC ...

It makes the tap devices, prints a line, and runs until its input closes. The taps pass TCP's
segments of up to 64 kB uncut, so 500 Mbit/s is only a thousand frames a second.
"""

import contextlib
import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

# From linux/if_tun.h.
_TUNSETIFF, _TUNSETOFFLOAD = 0x400454CA, 0x400454D0
_IFF_TAP, _IFF_NO_PI, _IFF_VNET_HDR = 0x2, 0x1000, 0x4000
_TUN_F_CSUM, _TUN_F_TSO4 = 0x1, 0x2
_DESTINATION = slice(10, 16)  # after the header that describes the offloads
_MOST_FRAME_BYTES = 66 << 10


def open_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    request = struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI | _IFF_VNET_HDR)
    fcntl.ioctl(tap, _TUNSETIFF, request)
    fcntl.ioctl(tap, _TUNSETOFFLOAD, _TUN_F_CSUM | _TUN_F_TSO4)
    return tap


def forward(taps: dict[bytes, int], seconds: float) -> None:
    held: deque[tuple[float, int, bytes]] = deque()
    inputs = [sys.stdin.fileno(), *taps.values()]
    while True:  # bounded: ends with the input
        pause = max(held[0][0] - time.monotonic(), 0) if held else None
        for source in select.select(inputs, [], [], pause)[0]:
            if source == inputs[0]:
                return
            with contextlib.suppress(BlockingIOError):
                frame = os.read(source, _MOST_FRAME_BYTES)
                if (target := taps.get(frame[_DESTINATION])) is not None:
                    held.append((time.monotonic() + seconds, target, frame))
        while held and held[0][0] <= time.monotonic():
            _, target, frame = held.popleft()
            with contextlib.suppress(OSError):  # that host's interface is down
                os.write(target, frame)


def main() -> None:
    ports = (argument.split("=") for argument in sys.argv[2:])
    taps = {bytes.fromhex(mac.replace(":", "")): open_tap(name) for name, mac in ports}
    print(flush=True)
    forward(taps, float(sys.argv[1]))


if __name__ == "__main__":
    main()
