"""Settings that cannot work are named before any training."""

import os
import re
import types
from pathlib import Path
from unittest import mock

import pytest
import torch

import torch_dcdgd as dcdgd

from .support import DCDGDTrainer, make, tiny_model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (4, "takes a dict"),
        ({"perod": 4}, "no option.*perod.*period"),
        ({"on_peer_loss": "continue"}, "need every rank.*max-restarts"),
        ({"group": object()}, "Hosts"),
        ({"catch_up": True}, "catch_up"),
        ({"local_group": "node"}, "or a process group"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DCDGDTrainer(dcdgd=options)


def refuse_sharding(rank, folder):
    for name in ("DeepSpeed", "FSDP"):
        args = make(folder).args
        setattr(args, name.lower(), "asked for")  # the real ones need a GPU
        with pytest.raises(ValueError, match=f"cannot use {name}"):
            DCDGDTrainer(tiny_model(), args)


def test_sharding(on_ranks):
    on_ranks(refuse_sharding, size=1)


def refuse_on_ranks(rank, folder):
    for message, settings in {
        "auto_find_batch_size": {"auto_find_batch_size": True},
        "dispatch_batches": {"accelerator_config": {"dispatch_batches": True}},
        "use_seedable_sampler": {"accelerator_config": {"use_seedable_sampler": False}},
        "backward pass": {"optim": "galore_adamw_layerwise"},
    }.items():
        with pytest.raises(ValueError, match=message):
            make(folder, **settings)
    with pytest.raises(ValueError, match="hyperparameter_search"):
        make(folder).hyperparameter_search()
    model = tiny_model()
    with (
        dcdgd.DCDGD(torch.optim.SGD(model.parameters())) as wrapped,
        pytest.raises(TypeError, match="wraps the optimizer itself"),
    ):
        make(folder, model, parts={"optimizers": (wrapped, None)})
    os.environ.update(LOCAL_RANK="-1", WORLD_SIZE="1")  # as blind with a GPU as without one
    with pytest.raises(ValueError, match="use_cpu=True"):
        make(folder, use_cpu=False)


def test_arguments_that_harm_several_ranks(on_ranks):
    on_ranks(refuse_on_ranks)


@pytest.mark.parametrize(
    ("version", "is_tested"),
    [("4.55.4", False), ("4.56.0", True), ("5.27.9", True), ("5.28.0.dev0", False)],
)
def test_a_version_outside_the_extra_gets_a_warning(recwarn, version, is_tested):
    from torch_dcdgd.transformers.versions import require_transformers

    with mock.patch.dict("sys.modules", transformers=types.SimpleNamespace(__version__=version)):
        require_transformers()
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    extra = re.search(r'transformers = \[.*("transformers.*")\]', project)[1]
    assert [str(warning.message).endswith(extra) for warning in recwarn] == [True] * (not is_tested)
