"""Two hosts of two ranks each."""

import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from .support import OPTIONS, collectives, make, of_all_ranks, on, our_warnings, same, weights


def share_hosts(rank, folder):
    os.environ.update(LOCAL_RANK=str(rank % 2), LOCAL_WORLD_SIZE="2", MASTER_ADDR="localhost")
    seen, groups, real = [], [], DistributedDataParallel.no_sync

    def no_sync(ddp):
        groups.append(dist.get_process_group_ranks(ddp.process_group))
        return real(ddp)

    def fit(resume=None):
        trainer = make(
            folder,
            dcdgd=OPTIONS | {"local_group": "host"},
            callbacks=[on("step_end", lambda *_, model, **__: seen.append(weights(model)))],
            per_device_train_batch_size=1,
            gradient_accumulation_steps=2,
            save_strategy="steps",
            save_steps=3,
        )
        trainer.add_callback(on("step_end", lambda *_, **__: counts.append(collectives())))
        trainer.train(resume)
        return trainer

    counts = []
    with mock.patch.object(DistributedDataParallel, "no_sync", no_sync), our_warnings() as warned:
        whole = fit()
    assert not warned
    assert groups == [[[0, 1], [2, 3]][rank // 2]] * 6
    assert counts[:3] == [counts[0]] * 3
    last = of_all_ranks(seen[-1])
    assert [torch.equal(last[0], other) for other in last] == [True, True, False, False]
    torch.testing.assert_close(weights(whole.model), sum(last) / 4, atol=1e-6, rtol=0)
    assert same(whole, fit(str(folder / "checkpoint-3")))

    os.environ["LOCAL_RANK"] = str(rank % 3)
    with pytest.raises(ValueError, match=r"same number of ranks.*\[3, 1\]"):
        fit()


def test_a_hosts_ranks_run_ddp_and_gossip_as_one(on_ranks):
    on_ranks(share_hosts, size=4)
