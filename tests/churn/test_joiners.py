"""Programs that were written without a thought for joining, and donors in odd states."""

import gc
import time
import tracemalloc
import warnings

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR

import torch_dcdgd as dcdgd
from tests.churn.network import Net
from tests.churn.test_rejoin import REJOIN, train_until
from tests.problems import Trainer, start_point
from torch_dcdgd.gossip import handover
from torch_dcdgd.transport.cargo import Shipment

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def with_a_late_host(program, net=None):
    """Rank 0 begins alone, at five seconds, and rank 1 comes three seconds later."""
    net = net or Net()

    def slot(rank):
        time.sleep(8 * rank)
        with net.host():
            return program(rank, net)

    return dcdgd.simulate(slot, 2)


def test_what_a_joiner_loads_after_wrapping_is_ignored():
    def program(rank, net):
        trainer = Trainer(rank, **REJOIN)
        trainer.restore(
            {
                "x": start_point(0) + 1e6 * rank,
                "optimizer": trainer.optimizer.optimizer.state_dict(),
            }
        )
        train_until(trainer, 50)
        trainer.optimizer.close()
        return trainer.x

    with pytest.warns(RuntimeWarning) as caught:
        results = with_a_late_host(program)
    assert sum("ignores what was loaded" in str(warning.message) for warning in caught) == 2
    assert results[0].abs().max() < 10


@pytest.mark.parametrize(
    ("schedule", "is_warned_of"),
    [
        (lambda optimizer: CosineAnnealingLR(optimizer, 50), True),
        (lambda optimizer: LambdaLR(optimizer, lambda step: 0.99**step), True),
        (lambda optimizer: LambdaLR(optimizer, lambda step: 1 if step < 40 else 0.1), True),
        (lambda optimizer: LambdaLR(optimizer, lambda step: [1, 0.1][step // 25]), True),
        (lambda optimizer: LambdaLR(optimizer, lambda _: 0.99**optimizer.clock), False),
    ],
)
def test_a_schedule_that_counts_for_itself_is_named(schedule, is_warned_of):
    def program(rank, net):
        trainer = Trainer(rank, **REJOIN)
        scheduler = schedule(trainer.optimizer)
        while trainer.optimizer.clock < 45:
            train_until(trainer, trainer.optimizer.clock + 1)
            scheduler.step()
        trainer.optimizer.close()
        return scheduler.get_last_lr()

    with pytest.warns(RuntimeWarning) as caught:
        first, second = with_a_late_host(program)
    assert any("counts from 0" in str(warning.message) for warning in caught) == is_warned_of
    assert (first != second) == is_warned_of


def test_a_former_joiner_takes_part_in_a_later_load(tmp_path):
    def program(rank, net):
        trainer = Trainer(rank, **REJOIN)
        train_until(trainer, 45)
        trainer.optimizer.average()
        objects = {
            "optimizer": trainer.optimizer,
            **dict(zip("abc", trainer.parameters, strict=True)),
        }
        dcdgd.save(tmp_path, **objects)
        train_until(trainer, 50)
        return dcdgd.load(tmp_path, **objects), trainer.optimizer.clock

    assert with_a_late_host(program) == [(True, 45)] * 2


class Rebinding(torch.optim.SGD):
    def step(self, closure=None):
        for parameter in self.param_groups[0]["params"]:
            parameter.data = parameter.data - 0.01 * parameter.grad


def noisy(rank, net, kind=torch.optim.SGD, steps=150, each=lambda optimizer: None):
    weight = torch.zeros(50_000, requires_grad=True)
    with dcdgd.DCDGD(kind([weight], 0.01), **REJOIN) as optimizer:
        joined = net.now()
        while optimizer.clock < steps:
            time.sleep(0.05)
            weight.grad = torch.randn(50_000)
            optimizer.step()
            each(optimizer)
        return joined, optimizer.stats.live_ranks


@pytest.mark.parametrize("kind", [torch.optim.SGD, Rebinding])
def test_a_lone_donor_that_outruns_its_link_is_held_to_it(kind):
    _, (joined, ranks) = with_a_late_host(lambda *a: noisy(*a, kind), Net(bytes_a_second=1e5))
    assert ranks == (0, 1) and joined < 16


def test_transfers_that_break_off_leave_nothing_behind():
    counts = []

    def interrupt(optimizer):
        if optimizer.clock in (66, 72, 78, 84) and len(optimizer.stats.live_ranks) == 1:
            optimizer.average()
            time.sleep(0.3)
            counts.append(sum(type(found) is Shipment for found in gc.get_objects()))

    gc.collect()
    gc.disable()
    try:
        with_a_late_host(lambda *a: noisy(*a, each=interrupt), Net(bytes_a_second=1e5))
    finally:
        gc.enable()
    assert counts == [0] * 4


def test_averages_that_keep_a_link_from_coming_up_are_named():
    def interrupt(optimizer):
        if optimizer.clock % 12 == 0 and optimizer.clock < 110:
            optimizer.average()

    with pytest.warns(RuntimeWarning, match="again broken off the transfer"):
        with_a_late_host(lambda *a: noisy(*a, each=interrupt), Net(bytes_a_second=1e5))


@pytest.mark.parametrize("notes_the_clock", [False, True])
def test_a_joiner_that_averages_alone_is_told_and_falls_in(notes_the_clock):
    def program(rank, net):
        trainer, averages = Trainer(rank, **REJOIN), []
        optimizer = trainer.optimizer
        last = optimizer.clock if notes_the_clock else 0
        while optimizer.clock < 100:
            train_until(trainer, optimizer.clock + 1)
            if optimizer.clock // 25 > last // 25:
                optimizer.average()
                averages.append(last := optimizer.clock)
        optimizer.close()
        return averages

    with pytest.warns(RuntimeWarning) as caught:
        assert with_a_late_host(program) == [[25, 50, 75, 100], [50, 75, 100]]
    assert any("did not train until" in str(w.message) for w in caught) != notes_the_clock


def test_uneven_batches_before_an_average_are_no_cause_for_a_warning():
    net = Net()

    def slot(rank):
        with net.host(), (trainer := Trainer(rank, **REJOIN)).optimizer as optimizer:
            trainer.run(5 + 30 * rank)
            optimizer.average()
            return optimizer.clock

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert dcdgd.simulate(slot, 2) == [35, 35]


def test_a_handover_is_written_and_read_with_no_second_copy():
    weight = torch.zeros(500_000, requires_grad=True)
    weight.grad, adam = torch.randn(len(weight)), torch.optim.Adam([weight])
    adam.step()
    fresh = torch.optim.Adam([weight])
    tracemalloc.start()  # sees bytes, and not tensors
    try:
        handover.pack(cargo := bytearray(), adam, [], {})
        handover.unpack(cargo, fresh, [])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    torch.testing.assert_close(fresh.state[weight], adam.state[weight], rtol=0, atol=0)
    assert 2 * weight.nbytes < peak < 3 * weight.nbytes
