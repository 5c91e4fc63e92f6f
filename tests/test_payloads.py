import pytest

from torch_dcdgd.payloads import PayloadWriter, split_payload
from torch_dcdgd.transport.frames import FrameError


def test_parts_have_the_documented_layout_and_come_back():
    writer, parts = PayloadWriter(100), [b"ab", b"", b"xyz"]
    for part in parts:
        writer.add(part)
    payload = writer.take()
    assert bytes(payload) == b"\x02\0\0\0ab\0\0\0\0xyz"
    assert split_payload(memoryview(payload), 3) == parts
    assert writer.take() == b""


@pytest.mark.parametrize(
    ("payload", "blocks"), [(b"x", 0), (b"", 2), (b"\0\0", 2), (b"\xff\xff\xff\xffab", 2)]
)
def test_lengths_that_do_not_fit_are_refused(payload, blocks):
    with pytest.raises(FrameError):
        split_payload(memoryview(payload), blocks)
