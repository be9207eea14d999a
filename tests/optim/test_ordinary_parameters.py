"""Steps in place: no copies of the parameters, and sparse gradients stay sparse."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchsdn as sdn
from torchsdn.optim import BCD, MirrorDescent, QuasiNewton, Subgradient

# Each with its step from p along the gradient g, whose norm over all parameters is size, for a loss of 3.
METHODS = {
    "bcd": (lambda p: BCD(p, 0.1, m=2, self_weight=4), lambda p, g, size: p - g / 80),
    "entropy": (lambda p: MirrorDescent(p, 0.1), lambda p, g, size: p * (-g / 10).exp()),
    "euclidean": (lambda p: MirrorDescent(p, 0.1, "euclidean"), lambda p, g, size: p - g / 10),
    "normalized": (lambda p: Subgradient(p, 0.1), lambda p, g, size: p - g / 10 / size),
    "constant": (lambda p: Subgradient(p, 0.1, normalize=False), lambda p, g, size: p - g / 10),
    "polyak": (lambda p: Subgradient(p, 0.1, target=1), lambda p, g, size: p - g / 5 / size**2),
}
every = pytest.mark.parametrize("method", METHODS)


def points(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).random(shape))


class Largest(TorchDispatchMode):
    """The most numbers in a new dense tensor."""

    numbers = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not (result.is_sparse or op.is_view or op._schema.is_mutable):
            self.numbers = max(self.numbers, result.numel())
        return result


@every
@pytest.mark.parametrize("beside_a_model", [False, True])
def test_a_sparse_gradient_touches_its_rows_alone(method, beside_a_model):
    table, bias = nn.Embedding.from_pretrained(points(500, 3), False, sparse=True), nn.Parameter(points(3).float())
    (table(torch.tensor([7, 2, 7])) * bias).sum().backward()
    before = [(p.detach().clone(), p.grad.to_dense()) for p in (table.weight, bias)]
    size = sum(g.double().square().sum() for _, g in before).sqrt()
    at_rest = sdn.Lagrangian([1, 1], sdn.Distance(1))
    at_rest().backward()
    optimizer = METHODS[method][0]([table.weight, bias, *[at_rest.x] * beside_a_model])
    with Largest() as largest:
        optimizer.step(lambda: 3.0)
    torch.testing.assert_close([table.weight, bias], [METHODS[method][1](p, g, size) for p, g in before])
    assert largest.numbers < 500


@pytest.mark.filterwarnings("ignore:Using backward.. with create_graph")
def test_quasi_newton_takes_a_sparse_gradient():
    table = nn.Embedding.from_pretrained(torch.ones(4, 2), False, sparse=True)
    table(torch.tensor([1])).square().sum().backward(create_graph=True)
    QuasiNewton(table.parameters()).step()
    assert table.weight[:, 0].tolist() == pytest.approx([1, 1 / 3, 1, 1])


@every
def test_ordinary_parameters_move_beside_a_lagrangian(method):
    model, p = sdn.Lagrangian([1, 2], sdn.Distance(0), dual=sdn.Fixed()), nn.Parameter(1 + points(2))
    optimizer = METHODS[method][0]([model.x, p])
    (model() + p.sum()).backward()
    optimizer.step(lambda: 3.0)
    torch.testing.assert_close(p.detach(), METHODS[method][1](1 + points(2), torch.ones(2).double(), 2))
    if method != "bcd":
        start, force = torch.tensor([[1, 2], [-1, 1]], dtype=torch.float64)
        torch.testing.assert_close(model.x.detach(), METHODS[method][1](start, force, 2))
    assert 1 < model.x[0] < model.x[1] < 2


@pytest.mark.parametrize(("dtype", "size"), [(torch.float16, 1e-6), (torch.float32, 1e-42), (torch.float32, 1e30)])
def test_a_normalized_step_has_its_length_however_large_the_gradient(dtype, size):
    p = nn.Parameter(torch.zeros(4, dtype=dtype))
    p.grad = torch.full_like(p, size)
    Subgradient([p]).step()
    assert p.tolist() == pytest.approx([-0.5] * 4)


def test_complex_parameters_and_a_schedule_for_each_parameter():
    early, late = (nn.Parameter(torch.tensor([1 + 1j])) for _ in range(2))
    optimizer = Subgradient([early, late], decay=1, normalize=False)
    early.grad = torch.tensor([1j])
    optimizer.step()
    late.grad = torch.tensor([-1j]).conj()
    optimizer.step()
    assert (early.item(), late.item()) == (1 - 0.5j, 1)


def test_a_negative_parameter_stops_the_whole_step():
    model, good, bad = sdn.Lagrangian([1, 2], sdn.Distance(2)), nn.Parameter(torch.ones(1)), nn.Parameter(-points(1))
    (model() + good + bad).backward()
    with pytest.raises(ValueError, match="must be positive"):
        MirrorDescent([model.x, good, bad]).step()
    assert model.x.tolist() == [1, 2] and good == 1


def test_the_entropy_steps_a_large_tensor_in_pieces():
    p = nn.Parameter(points(3, 2**16))
    p.grad = points(3, 2**16, seed=1)
    MirrorDescent([p]).step()
    torch.testing.assert_close(p.detach(), points(3, 2**16) * (-p.grad).exp())
