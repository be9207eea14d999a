"""A step uses the degrees that belong to its gradient."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsdn as sdn
from torchsdn.optim import BCD, MirrorDescent, QuasiNewton

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

START = torch.tensor([0, 0.125, 0.25, 0.25, 0.75, 0.875], dtype=torch.float64)
MEANS = [0.15625] * 4 + [0.8125] * 2
BATCHES = [sdn.Graph([0, 0, 0, 1], [1, 2, 3, 2]), sdn.Graph([4], [5]), sdn.Graph([1, 2], [3, 3])]


def loss():
    return sdn.Lagrangian(None, sdn.Distance(0.3))


@pytest.mark.parametrize("method", [BCD, QuasiNewton])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("passes", ["one", "each"])
def test_batches_of_edges_add_up_to_the_whole_step(method, order, passes):
    model, values = sdn.Lagrangian(START, sdn.Distance(0.3)), []
    optimizer = method(model)
    for model.graph in BATCHES[::order]:
        values.append(model())
        if passes == "each":
            values.pop().backward()
    if values:
        sum(values).backward()
    optimizer.step()
    assert model.x.tolist() == MEANS


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_batch_that_was_cleared_does_not_count(set_to_none):
    model = sdn.Lagrangian(START, sdn.Distance(0.3), graph=BATCHES[0])
    model().backward()
    model.zero_grad(set_to_none)
    model.graph = None
    model().backward()
    BCD(model).step()
    assert model.x.tolist() == MEANS


@pytest.mark.parametrize("reentrant", [True, False])
def test_a_checkpoint_keeps_the_degrees(reentrant):
    checkpoint(loss(), z := nn.Parameter(START.clone()), use_reentrant=reentrant).backward()
    BCD([z]).step()
    assert z.tolist() == MEANS


def test_autocast_keeps_the_degrees_of_a_narrow_parameter():
    with torch.autocast("cpu"):
        value = loss()(z := nn.Parameter(START.bfloat16()))
    value.backward()
    BCD([z]).step()
    assert z.tolist() == MEANS


@pytest.mark.parametrize("join", [torch.cat, torch.stack])
def test_joined_parameters_are_said_to_have_no_degrees(join):
    halves = [nn.Parameter(half.clone()) for half in START.chunk(2)]
    loss()(join(halves)).backward()
    with pytest.warns(UserWarning, match="knows no degrees"):
        BCD(halves[1:]).step()


def test_the_degrees_of_one_step_do_not_slow_the_next_on_another_loss():
    optimizer = BCD([z := nn.Parameter(torch.ones(20))], lr=0.25)
    for function in (loss(), lambda z: z.square().sum() / 2):
        optimizer.zero_grad()
        function(z).backward()
        optimizer.step()
    assert z.tolist() == [0.75] * 20


def test_a_loss_for_each_sample_and_another_optimizers_state_are_refused():
    z = nn.Parameter(torch.ones(2))
    with pytest.raises(ValueError, match=r"one number, but returned shape \(2,\)"):
        MirrorDescent([z], line_search=True).step(lambda: z.sum().backward() or z * 1)
    (optimizer := BCD([z])).load_state_dict(torch.optim.SGD([z], 0.1).state_dict())
    with pytest.raises(ValueError, match="saved by BCD"):
        optimizer.step()
