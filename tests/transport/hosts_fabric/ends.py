"""Hosts on loopback that record what their sessions report."""

import time

from tests.ports import free_port
from torch_dcdgd import Hosts

SECRET = "correct horse battery staple, and then some"
OTHER_SECRET = SECRET.upper()


def free_addresses(count, host="127.0.0.1"):
    return [f"{host}:{free_port()}" for _ in range(count)]


def endpoint(address):
    return "127.0.0.1", int(address.rpartition(":")[2])


def until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result


class Record:
    def __init__(self, rank, link):
        self.rank, self.link, self.frames, self.closes = rank, link, [], 0

    def send(self, data):
        self.link.send(data[:1], memoryview(data)[1:])

    def on_frame(self, frame):
        self.frames.append(bytes(frame))

    def on_close(self):
        self.closes += 1


class End:
    """One session."""

    def __init__(self, hosts: Hosts, seek=()):
        self.hosts, self.links = hosts, []
        self.session = hosts.fabric().open_session(self.on_link)
        self.session.seek(seek)

    def on_link(self, rank, link):
        self.links.append(record := Record(rank, link))
        return record.on_frame, record.on_close

    def link(self, index=0):
        until(lambda: len(self.links) > index)
        return self.links[index]

    def says(self, rank, words):
        return until(lambda: words in self.session.diagnosis(rank))


def talk(one, other):
    """Both records are the two ends of one working link."""
    for sender, receiver in [(one, other), (other, one)]:
        word = str(time.monotonic_ns()).encode()
        sender.send(word)
        until(lambda: word in receiver.frames)  # noqa: B023
    return one.closes == other.closes == 0
