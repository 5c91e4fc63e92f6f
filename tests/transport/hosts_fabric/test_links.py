"""How links form, carry frames and end."""

import random
import socket
import threading
import time

import pytest

from torch_dcdgd import GossipError
from torch_dcdgd.transport.frames import FRAME_BYTES

from .ends import End, endpoint, free_addresses, talk, until


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize("dials_only", [None, 0, 1])
@pytest.mark.parametrize("first", [0, 1])
def test_one_link_forms_in_any_order_whoever_can_dial(start, dials_only, first):
    addresses = [None if r == dials_only else a for r, a in enumerate(free_addresses(2))]
    early = start(addresses, first, [1 - first])
    early.says(1 - first, "can only dial out" if dials_only == 1 - first else "refused: not start")
    late = start(addresses, 1 - first, [first])
    assert talk(early.link(), late.link())
    assert [r.rank for r in early.links + late.links] == [1 - first, first]


@pytest.mark.parametrize("host", ["localhost", "[::1]"])
def test_names_and_ipv6(start, host):
    if host == "[::1]" and not has_ipv6():
        pytest.skip("needs IPv6 on loopback")
    addresses = [*free_addresses(1, host), None]
    a, b = start(addresses, 0, [1]), start(addresses, 1, [0])
    assert talk(a.link(), b.link())


def test_a_name_that_hangs_or_fails_blocks_nothing_and_is_retried(start, monkeypatch):
    real, may_answer, known = socket.getaddrinfo, threading.Event(), []

    def look_up(host, *args, **kwargs):
        if host == "late.invalid" and not (may_answer.wait(20) and known):
            raise socket.gaierror
        return real("127.0.0.1", *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    near, far = free_addresses(2)
    addresses = [None, near, far.replace("127.0.0.1", "late.invalid")]
    a, b = start(addresses, 0, [1, 2]), start(addresses, 1, [0])
    assert talk(a.link(), b.link())
    may_answer.set()
    a.says(2, "has a name that does not resolve")
    known.append(True)
    c = start([None, near, far], 2, [0])
    assert talk(a.link(1), c.link())


@pytest.mark.parametrize("eager", [0, 1])
def test_a_link_needs_both_and_outlives_the_wish(start, eager):
    addresses = free_addresses(2)
    a, b = start(addresses, eager, [1 - eager]), start(addresses, 1 - eager)
    a.says(1 - eager, "wants no link now")
    a.session.seek([])
    until(lambda: not b.session._switchboard.between(b.session.number, eager))
    b.session.seek([eager])
    b.says(eager, "wants no link now")
    assert a.links == b.links == []
    a.session.seek([1 - eager])
    assert talk(a.link(), b.link())
    a.session.seek([])
    assert talk(a.link(), b.link())


@pytest.mark.parametrize("closer", [0, 1])
def test_frames_sent_before_a_close_arrive_in_order_and_a_new_link_follows(start, closer):
    addresses = [*free_addresses(1), None]
    a, b = start(addresses, closer, [1 - closer]), start(addresses, 1 - closer, [closer])
    rng = random.Random(0)
    frames = [rng.randbytes(size) for size in [FRAME_BYTES] * 30 + [12] * 3000]
    for frame in frames:
        a.link().send(frame)
    b.link().send(b"crossing")
    a.link().link.close()
    a.link().link.join(20)
    until(lambda: a.link().closes and b.link().closes)
    assert b.link().frames == frames
    assert a.link().link.frames_delivered == len(frames)
    assert talk(a.link(1), b.link(1))
    assert a.link().closes == b.link().closes == 1


def test_both_ends_agree_through_many_closes(start):
    addresses = free_addresses(2)
    ends = [start(addresses, 0, [1]), start(addresses, 1, [0])]
    for index in range(6):
        assert talk(ends[0].link(index), ends[1].link(index))
        ends[index % 2].link(index).link.close()


def test_a_link_may_send_and_close_inside_on_link(start):
    addresses = free_addresses(2)
    hasty = start(addresses, 0)
    patient = End(start(addresses, 1).hosts, [0])

    def on_link(rank, link):
        session.seek([])
        link.send(b"no", memoryview(b" thanks"))
        link.close()
        return lambda frame: None, lambda: None

    session = hasty.hosts.fabric().open_session(on_link)
    session.seek([1])
    until(lambda: patient.link().closes)
    assert patient.link().frames == [b"no thanks"]


def test_an_error_in_a_callback_ends_only_its_link(start, caplog):
    addresses = free_addresses(3)
    hub, b = start(addresses, 0, [1]), start(addresses, 1, [0])
    hub.link().frames = None
    hub.session.seek([2])
    c = start(addresses, 2, [0])
    b.link().send(b"boom")
    until(lambda: b.link().closes)
    assert talk(hub.link(1), c.link())
    assert "closed after an error" in caplog.text


def test_sessions_pair_by_number_and_the_last_frees_the_port(start):
    addresses = free_addresses(2)
    a, b = start(addresses, 0, [1]), start(addresses, 1, [0])
    second_a = End(a.hosts, [1])
    second_a.says(1, "wants no link now")
    second_b = End(b.hosts, [0])
    assert talk(a.link(), b.link())
    a.session.close()
    a.session.close()
    until(lambda: a.link().closes and b.link().closes)
    assert talk(second_a.link(), second_b.link())
    with pytest.raises(GossipError, match="it is in use"):
        start(addresses, 0)
    second_a.session.close()
    assert until(lambda: is_free(addresses[0]))
    third_a, third_b = End(a.hosts, [1]), End(b.hosts, [0])
    assert talk(third_a.link(), third_b.link())
    a.hosts.close()
    assert is_free(addresses[0])
    with pytest.raises(GossipError, match="closed"):
        End(a.hosts)


def is_free(address):
    try:
        socket.create_server(endpoint(address)).close()
    except OSError:
        return False
    return True


def test_a_second_live_process_in_a_slot_waits_and_is_told(start):
    addresses = [*free_addresses(1), None]
    a, b = start(addresses, 0, [1]), start(addresses, 1, [0])
    assert talk(a.link(), b.link())
    twin = start(addresses, 1, [0])
    twin.says(0, "another live process as rank 1")
    time.sleep(1.2)  # longer than a silent process would keep its slot
    assert talk(a.link(), b.link())
    assert twin.links == []
    b.hosts.close()
    assert talk(a.link(1), twin.link())
