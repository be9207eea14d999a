"""The energy and the sums as nodes of torch's graph. The engine gives the values, and ``block_sums`` their slopes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsdn._modes import differentiating, outside_checkpoint, plainly
from torchsdn._torch_private import outside_transforms, plain
from torchsdn.engines.blocks import blocks, given, measure, pair_values
from torchsdn.engines.dense import block_sums, derivative, diagonal
from torchsdn.engines.probe import sample
from torchsdn.engines.problem import ENERGY, Problem, Sums
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.pieces import Derivatives, Summed
from torchsdn.lagrangian.reads import Reads, swapped
from torchsdn.parts.measurements import Measurement

# Autograd keeps some ten numbers for each of these.
_NUMBERS_IN_A_PIECE = 2**18
# Each piece also costs a few passes over the whole state.
_LEAST_ROWS = 4

# From a problem, y and mu to some of the sums.
Formula = Callable[[Problem, Tensor, Tensor | None], Sequence[Tensor]]


def warmed(problem: Problem) -> Problem:
    """Fill the caches that outlive a transform of ``torch.func``, so that they never hold its wrappers."""
    _ = problem.masses, problem.links and problem.links.i
    return problem


class PairSums:
    """One problem's pair sums, differentiable in y, in a stored dual, and in whatever the parts read.

    ``known`` are the sums at the one state that it will be asked about.
    """

    def __init__(self, model: Evaluator, problem: Problem, known: Sums | None = None) -> None:
        self._model, self.problem, self.known = model, problem, known
        self.reads = Reads(
            [problem.measurement, problem.dual], _probe(model, problem), getattr(problem.dual, "mu", None)
        )

    def inputs(self, y: Tensor, mu: Tensor | None) -> list[Tensor]:
        return [y, *([] if mu is None else [mu]), *self.reads.varying]

    def __call__(self, y: Tensor, mu: Tensor | None, curvature: bool) -> tuple[Tensor, ...]:
        """The degree and the force, and the curvature if it is asked for."""

        def chosen(sums: Sums) -> list[Tensor]:
            bend = [sums.curvature.expand_as(sums.force)] if curvature and sums.curvature is not None else []
            return [sums.degree, sums.force, *bend]

        return self.summed(chosen, curvature)(*self.inputs(y, mu))

    def values(self, y: Tensor) -> Tensor:
        """g in the shape of a stored dual."""
        piece = partial(self.evaluated, lambda problem, y, _: [pair_values(problem, y)], self.problem.rows)
        return Summed([piece], reads=self.reads)(*self.inputs(y, None))[0]

    def without_effect(self) -> list[Tensor]:
        """The tensors needing a gradient that the degree and the force have none in."""
        varying, rows = self.reads.varying, _pieces_of_rows(self.problem, 1)[0]
        if not any(tensor.requires_grad for tensor in varying):
            return []

        def some_rows(problem: Problem, y: Tensor, mu: Tensor | None) -> Sequence[Tensor]:
            return block_sums(problem, y, mu, False, with_totals=False)[:2]

        with outside_transforms(), outside_checkpoint(), torch.enable_grad():
            leaves = [plain(tensor).detach().requires_grad_() for tensor in varying]
            y = self._model.transformed(self.problem.like).detach()
            degree, force = self.evaluated(some_rows, rows, y, *leaves)
            both = degree.sum() + force.sum()
            slopes = (
                torch.autograd.grad(both, leaves, allow_unused=True) if both.requires_grad else [None] * len(leaves)
            )
        return [tensor for tensor, slope in zip(varying, slopes, strict=True) if tensor.requires_grad and slope is None]

    def summed(self, chosen: Callable[[Sums], Sequence[Tensor]], curvature: bool = False) -> Summed:
        def some_rows(problem: Problem, y: Tensor, mu: Tensor | None) -> list[Tensor]:
            around = (problem.rows.start, y.shape[1] - problem.rows.stop)
            sums = chosen(block_sums(_smoothed(problem), y, mu, curvature, with_totals=False))
            return [pad(values, (0, 0) * (values.ndim - 2) + around) for values in sums]

        return Summed(self.pieces(some_rows), self.whole(chosen, curvature), self.reads)

    def pieces(self, formula: Formula) -> list[Callable[..., Sequence[Tensor]]]:
        return [partial(self.evaluated, formula, rows) for rows in _pieces_of_rows(self.problem, _NUMBERS_IN_A_PIECE)]

    def evaluated(self, formula: Formula, rows: range, *inputs: Tensor) -> Sequence[Tensor]:
        y, mu, swaps = self._taken_apart(inputs)
        with swapped(swaps):
            return formula(replace(self.problem, rows=rows), y, mu)

    def whole(self, chosen: Callable[[Sums], Sequence[Tensor]], curvature: bool) -> Callable[..., Sequence[Tensor]]:
        def by_the_engine(*inputs: Tensor) -> Sequence[Tensor]:
            if self.known is not None:
                return chosen(self.known)
            y, mu, swaps = self._taken_apart(inputs)
            y = y.detach().contiguous()
            problem = replace(self.problem)
            if not swaps:
                return chosen(self._model.sums(problem, y, None if mu is None else mu.detach().contiguous(), curvature))
            with swapped(swaps):
                return chosen(block_sums(problem, y, mu, curvature))

        return by_the_engine

    def _taken_apart(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor | None, dict[int, Tensor]]:
        own = len(inputs) - len(self.reads.varying)
        return inputs[0], inputs[1] if own > 1 else None, self.reads.swaps(inputs[own:])


class PairEnergy(Summed):
    """The pairs' energy, added over the runs, in float64. Its gradient in y is each agent's force times its mass."""

    def __init__(self, sums: PairSums) -> None:
        super().__init__([], sums.whole(lambda found: [found.totals[:, ENERGY].sum()], False))
        self._sums = sums
        #: Its factor in the loss of the last backward pass.
        self.factor: Tensor | float = 1.0

    def pulled_back(self, inputs: Sequence[Tensor], outer: Sequence[Tensor], wanted: Sequence[bool]) -> Derivatives:
        self.factor = outer[0]
        slopes: Derivatives = [None] * len(inputs)
        if any(wanted[1:]):
            slopes = self._in_the_parts().pulled_back(inputs, outer, [False, *wanted[1:]])
        return [outer[0].to(inputs[0].dtype) * self._gradient(inputs) if wanted[0] else None, *slopes[1:]]

    def pushed_forward(self, inputs: Sequence[Tensor], tangents: Derivatives) -> Sequence[Tensor]:
        change = [] if tangents[0] is None else [(self._gradient(inputs) * tangents[0]).sum(dtype=torch.float64)]
        if any(tangent is not None for tangent in tangents[1:]):
            change += Summed(self._sums.pieces(_energy)).pushed_forward(inputs, [None, *tangents[1:]])
        return [sum(change[1:], change[0])]

    def _gradient(self, inputs: Sequence[Tensor]) -> Tensor:
        sums = self._sums
        if sums.known is not None and not differentiating():
            return sums.problem.by_mass(sums.known.force)
        return sums.problem.by_mass(sums.summed(lambda found: [found.force])(*inputs)[0])

    def _in_the_parts(self) -> Summed:
        sums, problem, known = self._sums, self._sums.problem, self._sums.known
        bound_alone = problem.radius and [*map(id, sums.reads.varying)] == [id(problem.radius.of_agents)]
        if known is None or differentiating() or not (bound_alone and problem.dual.built_in):
            return Summed(sums.pieces(_energy), reads=sums.reads)

        def through_the_degree(problem: Problem, y: Tensor, mu: Tensor | None) -> list[Tensor]:
            # dψ/dg = λ under every dual, so the degree holds all that a bound's gradient needs.
            assert problem.bounds is not None
            return [-(problem.by_mass(known.degree) * problem.bounds.square()).sum(dtype=torch.float64) / 4]

        return Summed([partial(sums.evaluated, through_the_degree, problem.rows)])


class _Apart(Measurement):
    """Agents that coincide are seen one rounding apart. Autograd has no second derivative of norm(a − b)**2 at 0."""

    def __init__(self, measurement: Measurement) -> None:
        super().__init__()
        self.measurement = measurement

    def forward(self, xi: Tensor, xj: Tensor, i: Tensor, j: Tensor) -> Tensor:
        own, epsilon = xj.detach(), torch.finfo(xj.dtype).eps
        return self.measurement(xi, xj + (xi == xj).all(-1, keepdim=True) * epsilon * (own.abs() + 1), i, j)


def _smoothed(problem: Problem) -> Problem:
    measurement = problem.measurement
    if not torch.is_grad_enabled() or measurement.built_in or measurement.straight_pull(problem.like.shape[2]):
        return problem
    return replace(problem, measurement=_Apart(measurement))


def _energy(problem: Problem, y: Tensor, mu: Tensor | None) -> list[Tensor]:
    energy = y.new_zeros((), dtype=torch.float64)
    for block in blocks(problem, y):
        g = measure(problem, block)
        energy = energy + block.for_each_run(block.weighted(problem.dual.energy(g, given(problem, block, g, mu)))).sum()
    return [energy / 2]


def _pieces_of_rows(problem: Problem, numbers: int) -> list[range]:
    runs, n, d = problem.like.shape
    runs = runs if problem.runs is None else len(problem.runs)
    pairs = max(numbers // (runs * d), _LEAST_ROWS * n)
    if (links := problem.links) is None:
        firsts = list(range(0, n, pairs // n))
    else:
        cuts = links.starts.searchsorted(range(0, len(links.j), pairs))
        firsts = sorted({0, *map(int, cuts)} - {n})
    return [range(first, stop) for first, stop in zip(firsts, [*firsts[1:], n], strict=True)]


def _probe(model: Evaluator, problem: Problem) -> Callable[[], list[Tensor]] | None:
    """A call on one pair of every function of the user's that the pair sums use."""
    if not differentiating() or (problem.measurement.built_in and problem.dual.built_in):
        return None
    with plainly():
        block = sample(replace(problem, runs=None), model.transformed(problem.like), 1)

    def probe() -> list[Tensor]:
        g = measure(replace(problem, runs=None), block)
        integral = getattr(problem.dual, "integral", None)
        return [g, problem.dual.weight(g, torch.ones_like(g)), *([] if integral is None else [integral(g)])]

    return probe if len(block.i) else None


class PotentialSums:
    """∇f and diag ∇²f, differentiable in turn. ``y`` may hold several copies of the model's runs, one after another."""

    def __init__(self, model: Evaluator, problem: Problem) -> None:
        assert model.potential is not None
        self._model, self._problem = model, replace(problem, runs=None)
        with plainly():
            # A copy, since the model's state may move before the backward pass.
            y = model.transformed(problem.like).detach().clone()
        probe = None if model.potential.built_in else lambda: [self._values(y)]
        self.reads = Reads([model.potential], probe)

    def __call__(self, y: Tensor, curvature: bool) -> tuple[Tensor, ...]:
        return Summed([partial(self._derivatives, curvature)], reads=self.reads)(y, *self.reads.varying)

    def _values(self, y: Tensor) -> Tensor:
        model, copies = self._model, y.split(len(self._problem.like))
        return torch.cat([model.potential_values(self._problem, copy, model.state.ndim) for copy in copies])

    def _derivatives(self, curvature: bool, y: Tensor, *varying: Tensor) -> list[Tensor]:
        keep = torch.is_grad_enabled()
        with torch.enable_grad(), swapped(self.reads.swaps(varying)):
            own = y.view_as(y) if keep and y.requires_grad else y.detach().requires_grad_()
            slope = derivative(self._values(own), own, keep or curvature)
            return [slope, diagonal(self._values, own, slope, keep)] if curvature else [slope]
