"""Distance on a line in O(n log n): an agent's neighbours are a window of the sorted states.

Sums over a window are differences of prefix sums, which would cancel. So each state is measured from the start of its
stretch (a gap wider than every bound begins a new one), and cut into a coarse limb, whose sums are exact, and a tiny
rest. With y so measured, Σ_j (y_i − y_j)² = 2·y_i·F_i − Σ_j (y_i² − y_j²), and over a symmetric model the last sums
add up to zero.
"""

import threading

import torch
from torch import Tensor

from torchsdn.engines.engine import Engine
from torchsdn.engines.problem import Problem, Sums, kernels, total, two_sum, uses_kernels
from torchsdn.engines.program import Buffer, Outputs, Program
from torchsdn.parts.measurements import tie_margin


class Sorted(Engine):
    name = "sorted"
    shares_agents = False

    def __init__(self) -> None:
        self._own = threading.local()

    @staticmethod
    def refusal(problem: Problem) -> str | None:
        if problem.mass is not None or problem.space.wraps:
            return "no masses and no torus"
        if problem.bounds is None or not problem.dual.sharp or problem.links is not None:
            return "Distance(eps), the dual Aligned or Conflicting, and no graph"
        d = problem.like.shape[2]
        return None if d == 1 else f"states on a line, but these have {d} coordinates"

    def has_kernels(self, problem: Problem) -> bool:
        return uses_kernels(problem.like)

    def plan(self, program: Program, problem: Problem, x: Buffer, mu: Tensor | None, out: Outputs) -> None:
        line = getattr(self._own, "line", None)
        if line is None or not line.fits(problem):
            line = self._own.line = kernels("torchsdn.engines.kernels.line").Line(problem)
        line.plan(program, problem, x, out)

    def in_torch(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        assert problem.bounds is not None
        return _torch_sums(x[:, :, 0], problem.bounds.abs(), problem.dual.side > 0)


def _torch_sums(x: Tensor, bounds: Tensor, conflicting: bool) -> Sums:
    runs, n = x.shape
    line, order = x.sort(1)
    bounds = bounds.expand(runs, n).gather(1, order)
    reach = bounds * bounds
    agents = torch.arange(n, device=x.device).expand(runs, n)
    first, last = (_farthest(line, reach, agents, direction) for direction in (-1, 1))
    near_ties = _near_ties(line, bounds, agents, (first - 1, first, last, last + 1))

    gaps = line.diff(dim=1, prepend=line[:, :1])
    begins = (gaps * gaps > reach.amax(1, keepdim=True)) & (not conflicting)
    anchor = line.gather(1, (agents * begins).cummax(1).values)
    y, y_rest = two_sum(line.double(), -anchor.double())
    # The top 26 bits of y have an exact square.
    split = y * (2.0**27 + 1)
    top = split - (split - y)
    force = _window_differences(y, y_rest, first, last, conflicting)
    squares = _window_differences(top * top, (y - top) * (y + top) + 2 * y * y_rest, first, last, conflicting)

    degree = n - 1 - (last - first) if conflicting else last - first
    at_rest = degree == 0 if conflicting else line.gather(1, first) == line.gather(1, last)
    force, squares = force.masked_fill(at_rest, 0), squares.masked_fill(at_rest, 0)
    moment, threshold = 2 * y * force, degree * reach.double()
    energy = total(moment - squares - threshold) / 4
    energy = torch.where(x.isfinite().all(1), energy.clamp(min=0) if conflicting else energy.clamp(max=0), torch.nan)
    totals = torch.stack([energy, energy, total(moment.abs() + squares.abs() + threshold) / 4, near_ties], 1)
    degree, force = (torch.empty_like(x).scatter_(1, order, values.to(x)) for values in (degree, force))
    return Sums(degree, force.unsqueeze(2), degree.unsqueeze(2), totals)


def _farthest(line: Tensor, reach: Tensor, agents: Tensor, direction: int) -> Tensor:
    """The farthest agent on one side that passes the dense engine's own test, found bit by bit."""
    n = line.shape[1]
    found = agents
    for bit in reversed(range(n.bit_length())):
        trial = (found + direction * 2**bit).clamp(0, n - 1)
        gap = line - line.gather(1, trial)
        found = torch.where(gap * gap <= reach, trial, found)
    return found


def _near_ties(line: Tensor, bounds: Tensor, agents: Tensor, candidates: tuple[Tensor, ...]) -> Tensor:
    margin = tie_margin(bounds, line.abs(), torch.finfo(line.dtype).eps)
    found = torch.zeros_like(line, dtype=torch.bool)
    for candidate in candidates:
        other = candidate.clamp(0, line.shape[1] - 1)
        gap = line - line.gather(1, other)
        found |= ((gap * gap - bounds * bounds).abs() < margin) & (other != agents)
    return found.any(1).double()


def _window_differences(values: Tensor, rest: Tensor, first: Tensor, last: Tensor, outside: bool) -> Tensor:
    """Σ_j (v_i − v_j) over each agent's window, or over everything outside it, where v = values + rest ≥ 0."""
    n = values.shape[1]
    # Adding and removing a large power of two leaves multiples of its last place, whose sums cannot round.
    shift = torch.exp2(torch.log2(values.amax(1, keepdim=True) * (2 * n)).ceil())
    coarse = (values + shift) - shift
    result = torch.zeros_like(values)
    for limb in (coarse, (values - coarse) + rest):
        prefix = torch.nn.functional.pad(limb.cumsum(1), (1, 0))
        count, inside = last + 1 - first, prefix.gather(1, last + 1) - prefix.gather(1, first)
        result += (n - count) * limb - (prefix[:, -1:] - inside) if outside else count * limb - inside
    return result
