"""Mirror maps. Each gives x⁺ with ∇Ψ(x⁺) = ∇Ψ(x) + push, and the Bregman divergence D(x, x⁺) term by term."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn._modes import plainly
from torchsdn.engines.dense import derivative
from torchsdn.lagrangian.pieces import Summed
from torchsdn.lagrangian.reads import Reads, swapped
from torchsdn.parts.quadrature import integrate

# Enough for bisection to cross the whole range of a float64.
_MOST_ITERATIONS = 2200
# Enough for three derivatives.
_NEWTON_STEPS = 2


def entropy(x: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
    return x * push.exp(), x * (push.expm1() - push)


def euclidean(x: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
    return x + push, push * push / 2


BUILT_IN = {"entropy": entropy, "euclidean": euclidean}


def custom(psi: Callable[[Tensor], Tensor], x: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
    """NaN where no x⁺ exists, which a line search takes as a step too long."""
    start, bend = _derivatives(psi, x)
    _checks.refuse(
        "x", x.squeeze(), ~(start.isfinite() & (bend >= 0)).squeeze(), "where the mirror map is smooth and convex"
    )
    new = _solve(psi, x, start + push)
    # The definition cancels for a short step, where its integral form is accurate.
    before, after = psi(x), psi(new)
    direct = before - after - (start + push) * (x - new)
    short = direct <= torch.finfo(x.dtype).eps ** 0.25 * (before.abs() + after.abs())
    integral = integrate(lambda s: (s - x) * _derivatives(psi, s)[1], x, new)
    return new, torch.where(short, integral, direct)


def differentiable(psi: Callable[[Tensor], Tensor], x: Tensor, push: Tensor) -> Tensor:
    """``custom``'s x⁺, with derivatives in x, in the push and in whatever Ψ reads."""
    with plainly():
        sample = x.detach()
    reads = Reads([], lambda: [psi(sample)])

    def solved(x: Tensor, push: Tensor, *varying: Tensor) -> list[Tensor]:
        with swapped(reads.swaps(varying)):
            with torch.no_grad():
                new = custom(psi, x, push)[0]
            if not torch.is_grad_enabled():
                return [new]
            # From the solution, each Newton step doubles the number of derivatives that are right.
            goal = _slopes(psi, x)[0] + push
            for _ in range(_NEWTON_STEPS):
                slope, bend = _slopes(psi, new)
                new = new + (goal - slope) / bend
            return [new]

    return Summed([solved], reads=reads)(x, push, *reads.varying)[0]


def _slopes(psi: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    own = x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
    slope = derivative(psi(own), own, True)
    return slope, derivative(slope, own, True)


def _derivatives(psi: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        leaf = x.detach().requires_grad_()
        values = psi(leaf)
        if not isinstance(values, Tensor) or values.shape != x.shape:
            raise ValueError(
                f"mirror must be elementwise, returning one value for each number, got {_checks.brief(values)}"
            )
        slope = derivative(values, leaf, True)
        return torch.where(values.isfinite(), slope.detach(), torch.nan), derivative(slope, leaf, False)


def _solve(psi: Callable[[Tensor], Tensor], x: Tensor, goal: Tensor) -> Tensor:
    """Newton's method on ∇Ψ = goal, kept between a point that falls short and one beyond it or Ψ's domain."""
    epsilon = torch.finfo(x.dtype).eps
    slope, bend = _derivatives(psi, x)
    sign = (goal - slope).sign()
    guess, short, beyond = x, x, torch.where(sign > 0, torch.inf, -torch.inf).to(x)
    done, last_jump = sign == 0, torch.full_like(x, torch.inf)
    for _ in range(_MOST_ITERATIONS):
        if done.all():
            break
        newton = guess + (goal - slope) / bend
        inside = ((newton - short) * sign > 0) & ((beyond - newton) * sign > 0)
        slow = beyond.isfinite() & ((newton - guess).abs() > last_jump / 2)
        fallback = torch.where(beyond.isfinite(), (short + beyond) / 2, short + sign * (short.abs() + 1))
        trial = torch.where(done | (newton == guess), guess, torch.where(inside & ~slow, newton, fallback))
        last_jump, guess = (trial - guess).abs(), trial
        slope, bend = _derivatives(psi, guess)
        falls_short = (goal - slope) * sign > 0
        short, beyond = torch.where(falls_short, guess, short), torch.where(falls_short, beyond, guess)
        done = done | (slope == goal) | (last_jump <= epsilon * guess.abs()) | ~guess.isfinite()
    tolerance = epsilon**0.5 * (goal.abs() + 1) + 4 * epsilon * (bend * guess).abs()
    return torch.where((slope - goal).abs() <= tolerance, guess, torch.nan)
