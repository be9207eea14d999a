"""The formulas that the files in conf/model/ name. Each target checks its numbers, and returns a plain function."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.cli.scene import Scene
from torchsdn.parts.transfer import Transfer

OfPairs = Callable[[Tensor, Tensor], Tensor]
OfState = Callable[[Tensor], Tensor]


def _one_bound(eps: object) -> float:
    if isinstance(eps, list):
        raise ValueError("this model takes one eps for all its runs, not a list; sweep it, as in -m eps=0.1,0.3")
    return _checks.number("eps", eps, least=0)


def interval(left: float, right: float) -> OfPairs:
    """g ≤ 0 where −left ≤ xj − xi ≤ right in every coordinate."""
    left, right = _checks.number("left", left, least=0), _one_bound(right)

    def g(xi: Tensor, xj: Tensor) -> Tensor:
        return torch.maximum(xi - xj - left, xj - xi - right).amax(-1)

    return g


def norm(kind: str, eps: float) -> OfPairs:
    """g = ‖xi − xj‖ − eps, in the maximum norm or the 1-norm."""
    eps = _one_bound(eps)

    def largest(xi: Tensor, xj: Tensor) -> Tensor:
        return (xi - xj).abs().amax(-1) - eps

    def summed(xi: Tensor, xj: Tensor) -> Tensor:
        return (xi - xj).abs().sum(-1) - eps

    return largest if _checks.choice("the norm", kind, ["max", "sum"]) == "max" else summed


def cosine() -> OfPairs:
    """g = 1 − cos(xi − xj), added over the coordinates."""

    def g(xi: Tensor, xj: Tensor) -> Tensor:
        return (1 - torch.cos(xi - xj)).sum(-1)

    vars(g).update(m=1.0, symmetric=True)
    return g


def two_levels(eps: float, inner: float, ratio: float) -> Transfer:
    """For ``Distance(0)``: the weight is 1 up to the distance inner·eps, ``ratio`` up to eps, and 0 beyond."""
    eps, ratio = _one_bound(eps), _checks.number("ratio", ratio, least=0)
    if (inner := _checks.number("inner", inner, least=0)) > 1:
        raise ValueError(f"inner is a share of eps, so it must be at most 1, got {inner:g}")
    near, far = (inner * eps) ** 2 / 2, eps**2 / 2

    def phi(g: Tensor) -> Tensor:
        return (g <= near).to(g.dtype) + ratio * ((g > near) & (g <= far)).to(g.dtype)

    def integral(g: Tensor) -> Tensor:
        return g.clamp(max=near) + ratio * (g.clamp(near, far) - near)

    return Transfer(phi, integral, decreasing=ratio <= 1)


def power_law(beta: float) -> Transfer:
    """λ = (1 + g)^(−beta)."""
    beta = _checks.number("beta", beta, least=0)

    def phi(g: Tensor) -> Tensor:
        return (1 + g) ** -beta

    def integral(g: Tensor) -> Tensor:
        return torch.expm1((1 - beta) * torch.log1p(g)) / (1 - beta)

    return Transfer(phi, torch.log1p if beta == 1 else integral)


def velocities(scene: Scene) -> list[int]:
    """The second half of the coordinates. The first half is a position."""
    if scene.d % 2:
        raise ValueError(f"a state is a position and a velocity, so d must be even, such as 4, got d={scene.d}")
    return list(range(scene.d // 2, scene.d))


def squared_separation(scene: Scene) -> OfPairs:
    """g is the squared distance between the positions."""
    half = len(velocities(scene))

    def g(xi: Tensor, xj: Tensor) -> Tensor:
        return (xi - xj)[..., :half].square().sum(-1)

    return g


def flight(scene: Scene, dt: float) -> OfState:
    """The drift of each position by dt times its velocity."""
    half, dt = len(velocities(scene)), _checks.number("dt", dt, least=0)
    return lambda x: torch.cat([dt * x[..., half:], torch.zeros_like(x[..., half:])], -1)


def rotation(scene: Scene, dt: float, mean: float, std: float) -> OfState:
    """The drift of each phase by dt times a frequency of its own, drawn from a normal distribution."""
    mean, std = _checks.number("drift.mean", mean), _checks.number("drift.std", std, least=0)
    turns = _checks.number("dt", dt, least=0) * scene.random("drift").normal(mean, std, scene.shape())
    turn = torch.from_numpy(turns).to(scene.x0)
    return lambda x: turn


def truth(scene: Scene, at: float | list[float], strength: float, fraction: float) -> OfState:
    """The drift strength·(at − x) of a ``fraction`` of the agents, drawn at random."""
    place, (runs, n, d) = _checks.floats("drift.at", at).to(scene.x0), scene.shape()
    if place.shape not in ((), (d,)):
        raise ValueError(f"drift.at must be a number, or one for each of d={d} coordinates, got {_checks.brief(at)}")
    if (fraction := _checks.number("drift.fraction", fraction, least=0)) > 1:
        raise ValueError(f"drift.fraction must be between 0 and 1, got {fraction:g}")
    seeks = scene.random("drift").random((runs, n, 1)).argsort(1) < round(fraction * n)
    alpha = _checks.number("drift.strength", strength, least=0) * torch.from_numpy(seeks).to(scene.x0)
    return lambda x: alpha * (place - x)
