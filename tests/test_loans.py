"""A thread of gloo's that touches a Python object while Python shuts down aborts the process."""

import sys
import weakref

import pytest
import torch
import torch.distributed as dist

from torchsdn.cli import ranks
from torchsdn.engines.split import Ranks
from torchsdn.optim import clients

EXCHANGES = {
    "sums": lambda: Ranks(dist.ProcessGroup(0, 2)).gather(torch.ones(3)),
    "loss": lambda: clients.mean_over(dist.ProcessGroup(0, 2), torch.ones(1)),
    "orders": lambda: ranks._broadcast({"steps": 1}),
}


@pytest.fixture
def held(monkeypatch):
    """What a late thread still holds. A view owns its base from inside torch, as the thread does."""
    views = []

    def collective(*arguments, group=None):
        given = [item for argument in arguments for item in (argument if type(argument) is list else [argument])]
        views.extend(item[...] for item in given if torch.is_tensor(item))

    for name in ("all_gather", "all_reduce", "broadcast"):
        monkeypatch.setattr(dist, name, collective)
    monkeypatch.setattr(dist, "get_world_size", lambda group: 2)
    return views


@pytest.mark.parametrize("exchange", EXCHANGES.values(), ids=EXCHANGES)
def test_a_late_thread_lets_go_without_touching_python_and_nothing_leaks(held, exchange):
    exchange()
    exchange()
    lent = [weakref.ref(view._base) for view in held]
    counts = [sys.getrefcount(tensor()) for tensor in lent]
    held.clear()
    assert lent and [sys.getrefcount(tensor()) for tensor in lent] == counts
    exchange()
    assert [tensor() for tensor in lent] == [None] * len(lent)
