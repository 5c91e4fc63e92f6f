"""What gets no link, what it is told, and that live links go on."""

import contextlib
import random
import socket
import threading

import pytest
import zmq

from torch_dcdgd.cli.check import CheckingHosts
from torch_dcdgd.transport.hosts import envelope
from torch_dcdgd.transport.hosts.envelope import EnvelopeError, Hello
from torch_dcdgd.transport.hosts.inquiry import names_curve
from torch_dcdgd.transport.hosts.secret import Keys

from .ends import OTHER_SECRET, SECRET, endpoint, free_addresses, talk, until

KEYS = Keys(SECRET)
GREETING = Hello(0, 3, 2, 0, 0, bytes(16)).pack()


@pytest.fixture
def hub(start):
    """Rank 0, which is linked to rank 1 before and after the test, and seeks rank 2."""
    addresses = [*free_addresses(1), None, None]
    hub, friend = start(addresses, 0, [1, 2]), start(addresses, 1, [0])
    assert talk(hub.link(), friend.link())
    yield hub
    assert talk(hub.link(), friend.link())


@contextlib.contextmanager
def caller(hub, public=KEYS.dialer_public, private=KEYS.dialer_private):
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.reconnect_ivl = 0, 60_000
        dealer.rcvtimeo = dealer.sndtimeo = 20_000
        if public:
            dealer.curve_serverkey = KEYS.listener_public
            dealer.curve_publickey, dealer.curve_secretkey = public, private
        with dealer.get_monitor_socket() as events:
            events.rcvtimeo = 20_000
            dealer.connect(f"tcp://{hub.hosts.addresses[0]}")
            try:
                yield dealer, events
            finally:
                dealer.disable_monitor()


def events_until_hang_up(events):
    seen = []
    while zmq.EVENT_DISCONNECTED not in seen:
        seen.append(int.from_bytes(events.recv_multipart()[0][:2], "little"))
    return seen


def test_a_wrong_secret_is_told_why(start, hub):
    stranger = start(hub.hosts.addresses, 2, [0, 1], secret=OTHER_SECRET)
    stranger.says(0, "refused this host's secret")
    assert stranger.session.refuses(0)
    assert "neither host has an address" in stranger.session.diagnosis(1)
    assert len(hub.links) == 1


def test_a_refusal_ends_when_the_other_host_is_mended(start):
    addresses = [*free_addresses(1), None]
    wrong, right = start(addresses, 0, [1], secret=OTHER_SECRET), start(addresses, 1, [0])
    until(lambda: right.session.refuses(0))
    wrong.hosts.close()
    mended = start(addresses, 0, [1])
    assert talk(mended.link(), right.link())
    assert not right.session.refuses(0)


@pytest.mark.parametrize("keys", [zmq.curve_keypair(), (None, None)], ids=["own key", "no key"])
def test_the_listeners_public_key_is_not_enough(hub, keys):
    with caller(hub, *keys) as (dealer, events):
        with contextlib.suppress(zmq.Again):  # the handshake has failed already
            dealer.send(GREETING, zmq.DONTWAIT)
        assert zmq.EVENT_HANDSHAKE_SUCCEEDED not in events_until_hang_up(events)
        assert not dealer.poll(0)


def test_noise_and_idle_connections_change_nothing(start, hub):
    rng, port = random.Random(0), endpoint(hub.hosts.addresses[0])
    opening = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(52, b"\0")
    with socket.create_connection(port):
        for size in range(60):
            with socket.create_connection(port, 20) as noisy, contextlib.suppress(OSError):
                noisy.sendall(opening[: rng.choice([0, 10, 64])] + rng.randbytes(size**2))
        late = start(hub.hosts.addresses, 2, [0])
        assert talk(hub.link(1), late.link())


def test_an_oversized_frame_ends_its_connection(hub):
    with caller(hub) as (dealer, events):
        dealer.send(GREETING)
        dealer.send(envelope.WANT)
        link = hub.link(1)
        dealer.send(envelope.FRAME + bytes(envelope.MOST_WIRE_BYTES))
        events_until_hang_up(events)
    until(lambda: link.closes)
    assert link.frames == []


def test_fuzzed_messages_from_a_member_end_only_its_connection(hub, caplog):
    rng = random.Random(0)
    for _ in range(30):
        with caller(hub) as (dealer, _):
            dealer.send(damaged(GREETING, rng) if rng.random() < 0.3 else GREETING)
            for _ in range(6):
                kind = rng.choice([*(bytes([code]) for code in b"HWWWTOFFRRC?"), b""])
                parts = [kind + rng.randbytes(rng.choice([0, 0, 8, 34]))]
                dealer.send_multipart(parts * rng.choice([1, 1, 1, 2]))
            dealer.send(GREETING)
            assert Hello.parse(dealer.recv()).sender == 0
    until(lambda: all(record.closes == 1 for record in hub.links[1:]))
    assert not caplog.records


def damaged(message, rng):
    changed = bytearray(message + rng.randbytes(2))[: len(message) + rng.choice([0, 0, -1, 1, -9])]
    for _ in range(rng.randrange(3) if changed else 0):
        changed[rng.randrange(len(changed))] = rng.randrange(256)
    return bytes(changed)


def test_fuzzed_parsers_accept_only_what_they_could_have_written():
    rng, ours, accepted = random.Random(0), Hello(0, 3, 0, 2, 0, bytes(16)), 0
    for _ in range(3000):
        with contextlib.suppress(EnvelopeError):
            theirs = Hello.parse(message := damaged(GREETING, rng))
            assert theirs.pack() == message
            assert (ours.objection_to(theirs) is None) == (message[:-16] == GREETING[:-16])
            accepted += 1
        with contextlib.suppress(EnvelopeError):
            frames = envelope.parse_receipt(message := damaged(envelope.pack_receipt(7), rng))
            assert envelope.pack_receipt(frames)[1:] == message[1:]
        assert not names_curve(rng.randbytes(rng.randrange(64)))
    assert accepted > 1000


def test_lists_of_different_lengths_do_not_link(start, hub):
    stranger = start([*hub.hosts.addresses, None], 2, [0])
    stranger.says(0, "lists 3 addresses, and this host 4")
    hub.says(2, "lists 4 addresses, and this host 3")
    assert stranger.links == []


def test_lists_in_different_orders_do_not_link(start, hub):
    stranger = start([None, hub.hosts.addresses[0], None], 2, [1])
    stranger.says(1, "answers as rank 0")
    assert stranger.links == []


def test_a_check_does_not_pair_with_training(start, hub):
    checker = start(hub.hosts.addresses, 2, [0], kind=CheckingHosts)
    checker.says(0, "is training")
    hub.says(2, "is running `check`")
    assert checker.links == []


def test_a_port_that_hangs_up_is_not_taken_for_a_wrong_secret(start):
    with socket.create_server(("127.0.0.1", 0)) as forwarder:
        forwarder.settimeout(20)

        def hang_up():
            for _ in range(6):
                forwarder.accept()[0].close()

        (thread := threading.Thread(target=hang_up)).start()
        end = start([f"127.0.0.1:{forwarder.getsockname()[1]}", None], 1, [0])
        thread.join(20)
        end.says(0, "something there hangs up")
        assert not end.session.refuses(0)
