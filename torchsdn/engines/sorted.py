"""Distance on a line in O(n log n): an agent's neighbours are a window of the sorted states.

Sums over a window are differences of prefix sums, which would cancel. So each state is measured from the start of its
stretch (a gap wider than every bound begins a new one), and cut into a coarse limb, whose sums are exact, and a tiny
rest. With y so measured, Σ_j (y_i − y_j)² = 2·y_i·F_i − Σ_j (y_i² − y_j²), and over a symmetric model the last sums
add up to zero. Masses and a circle need other sums, which ``kernels/moments.py`` has for the CPU.
"""

import math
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
        if (problem.mass is not None or problem.space.wraps) and not uses_kernels(problem.like):
            return "no masses and no torus, unless the state is in float32 or float64 on the CPU"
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
    """A device pays for each operation, so what goes the same way is stacked."""
    runs, n = x.shape
    line, order = x.sort(1)
    line, bounds = line.contiguous(), bounds if bounds.shape[1] == 1 else bounds.expand(runs, n).gather(1, order)
    reach, agents = bounds * bounds, torch.arange(n, device=x.device)
    lowest, highest = _highest_heard(torch.stack([-line, line]), _widest_gap(bounds, reach))
    # Each window holds its own agent, whatever is not finite.
    first = torch.searchsorted(line, -lowest).minimum(agents)
    last = (torch.searchsorted(line, highest, right=True) - 1).maximum(agents)
    near_ties = _near_ties(line, bounds, agents, torch.stack([first - 1, first, last, last + 1]))

    gaps = line.diff(dim=1, prepend=line[:, :1])
    begins = (gaps * gaps > reach.amax(1, keepdim=True)) & (not conflicting)
    anchor = line.gather(1, (agents * begins).cummax(1).values)
    y, y_rest = two_sum(line.double(), -anchor.double())
    # The top 26 bits of y have an exact square.
    split = y * (2.0**27 + 1)
    top = split - (split - y)
    values, rest = torch.stack([y, top * top]), torch.stack([y_rest, (y - top) * (y + top) + 2 * y * y_rest])

    degree = n - 1 - (last - first) if conflicting else last - first
    at_rest = degree == 0 if conflicting else line.gather(1, first) == line.gather(1, last)
    force, squares = _window_differences(values, rest, first, last + 1, conflicting).masked_fill(at_rest, 0)
    moment, threshold = 2 * y * force, degree * reach.double()
    energy = total(moment - squares - threshold) / 4
    energy = torch.where(x.isfinite().all(1), energy.clamp(min=0) if conflicting else energy.clamp(max=0), torch.nan)
    totals = torch.stack([energy, energy, total(moment.abs() + squares.abs() + threshold) / 4, near_ties], 1)
    degree, force = (torch.empty_like(x).scatter_(1, order, values.to(x)) for values in (degree, force))
    return Sums(degree, force.unsqueeze(2), degree.unsqueeze(2), totals)


def _widest_gap(bounds: Tensor, reach: Tensor) -> Tensor:
    """The largest float whose rounded square is within ``reach``: the bound, unless squares underflow."""
    info = torch.finfo(bounds.dtype)
    # The root of the point where a square starts to round up, itself rounded to one side or the other.
    root = (reach / info.tiny + info.eps / 2).sqrt() * math.sqrt(info.tiny)
    root = root.where(root * root <= reach, root.nextafter(torch.zeros_like(root)))
    return root.where(reach < info.tiny, bounds)


def _highest_heard(x: Tensor, gap: Tensor) -> Tensor:
    """The largest float whose rounded difference from x is at most ``gap``, so that a search finds exact neighbours."""
    up = gap.new_full((), math.inf)
    rounded, rest = two_sum(x, gap)
    # One of the two floats around the point where a difference starts to round up.
    edge = rounded + (rest + (gap.nextafter(up) - gap) / 2)
    return edge.where(edge - x <= gap, edge.nextafter(-up))


def _near_ties(line: Tensor, bounds: Tensor, agents: Tensor, candidates: Tensor) -> Tensor:
    margin = tie_margin(bounds, line.abs(), torch.finfo(line.dtype).eps)
    others = candidates.clamp_(0, line.shape[1] - 1)
    gap = line - line.expand_as(others).gather(2, others)
    return (((gap * gap - bounds * bounds).abs() < margin) & (others != agents)).any(0).any(1).double()


def _window_differences(values: Tensor, rest: Tensor, first: Tensor, end: Tensor, outside: bool) -> Tensor:
    """Σ_j (v_i − v_j) over each agent's window, or over everything outside it, where v = values + rest ≥ 0."""
    n = values.shape[-1]
    # Adding and removing a large power of two leaves multiples of its last place, whose sums cannot round.
    shift = torch.exp2(torch.log2(values.amax(-1, keepdim=True) * (2 * n)).ceil())
    coarse = (values + shift) - shift
    limbs = torch.stack([coarse, (values - coarse) + rest])
    prefix = torch.nn.functional.pad(limbs.cumsum(-1), (1, 0))
    count, inside = end - first, prefix.gather(-1, end.expand_as(limbs)) - prefix.gather(-1, first.expand_as(limbs))
    return ((n - count) * limbs - (prefix[..., -1:] - inside) if outside else count * limbs - inside).sum(0)
