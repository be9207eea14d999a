"""The user's own g through ``torch.compile``: its value, its derivatives and the sums in one loop."""

import importlib
import types
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchsdn.engines.blocks import Block, block_numbers, run_slices
from torchsdn.engines.dense import Dense, block_sums, pair_terms, weigh
from torchsdn.engines.problem import Problem, Sums, total
from torchsdn.engines.program import Buffer, Outputs, Program
from torchsdn.engines.tree import Tree, worth_a_tree
from torchsdn.parts.duals import Dual
from torchsdn.parts.measurements import FunctionMeasurement, Measurement

# Agents come in square tiles, which the compiled loop adds down their columns. It adds plainly, which is accurate
# for a few terms only, and adding across a vector is slow.
_SIDE = 16
# Each coordinate has sums of its own in that loop.
_MOST_COORDINATES = 16
_OPTIONS: dict[str, Any] = {
    # Otherwise a loop that was compiled for a small model would stay on one thread for a large one.
    "cpp.dynamic_threads": True,
    # Keep g in registers, although several sums use it.
    "realize_opcount_threshold": 300,
    "realize_reads_threshold": 64,
    "realize_acc_reads_threshold": 64,
}
# The kinds of g that could not be compiled. None stands for all of them.
_failed: set[object] = set()


class Compiled(Dense):
    name = "compiled"

    def plan(self, program: Program, problem: Problem, x: Buffer, mu: Tensor | None, out: Outputs) -> None:
        """On the CPU a generated kernel is faster, and is ready sooner."""
        (Tree() if worth_a_tree(problem) else Dense()).plan(program, problem, x, mu, out)

    def in_torch(self, problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool) -> Sums:
        kind = _kind(problem.measurement), type(problem.dual), x.device.type
        # Distance has loops of its own, which keep to its exact test.
        own_pull = problem.radius or problem.measurement.straight_pull(x.shape[2])
        if own_pull or kind in _failed or (x.is_cpu and None in _failed):
            return super().in_torch(problem, x, mu, curvature)
        try:
            # Each new value of a Python number in g is another compilation, and a sweep has more than torch's 8.
            with torch.no_grad(), _dynamo().config.patch(cache_size_limit=256):
                return _sums(problem, x.detach(), mu, curvature, (kind, x.dtype, x.shape[2], curvature))
        except Exception as error:
            # A mistake in g itself surfaces here, in its own words.
            sums = super().in_torch(problem, x, mu, curvature)
            no_compiler = "InvalidCxxCompiler" in str(error)
            _failed.add(None if no_compiler else kind)
            first_line = str(error).strip().partition("\n")[0]
            reason = "found no C++ compiler" if no_compiler else f"could not compile this measurement ({first_line})"
            warnings.warn(f"engine='compiled' {reason}, so it runs as engine='dense'", stacklevel=2)
            return sums


def _dynamo() -> types.ModuleType:
    """Its limit on recompiling and its marks of size have no public names. It is slow to import."""
    return importlib.import_module("torch._dynamo")


def _kind(measurement: Measurement) -> object:
    function = measurement.function if isinstance(measurement, FunctionMeasurement) else measurement
    function = getattr(function, "func", function)
    return getattr(function, "__code__", type(function))


@lru_cache(maxsize=256)
def _compile(function: Any, key: object) -> Callable[..., Any]:
    # torch limits and searches the compilations of a code object, so each kind of model gets a copy of its own.
    twin = types.FunctionType(function.__code__.replace(), function.__globals__)
    return torch.compile(twin, fullgraph=True, options=_OPTIONS)


def _any_size(tensor: Tensor, *axes: int) -> Tensor:
    """A new tensor whose length along these axes may change without another compilation."""
    tensor = tensor.clone(memory_format=torch.contiguous_format)
    for axis in range(tensor.ndim):
        (_dynamo().maybe_mark_dynamic if axis in axes else _dynamo().mark_static)(tensor, axis)
    return tensor


def _sums(problem: Problem, x: Tensor, mu: Tensor | None, curvature: bool, key: object) -> Sums:
    plain = problem.links is problem.mass is problem.dual.count is mu is None and not problem.space.wraps
    if plain and problem.dual.built_in and x.shape[2] <= _MOST_COORDINATES:
        return _fused_sums(problem, x, curvature, _compile(_tile_sums, key))
    # Here the time goes to moving data, or to quadrature, so only g and its derivatives are compiled.
    compiled = _compile(_derivatives, key)

    def derivatives(problem: Problem, block: Block, curvature: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        shape = block.xi.shape
        states = [
            _any_size(state.flatten(1, -2), 0, 1) for state in (block.xi, problem.space.nearest(block.xi, block.xj))
        ]
        agents = [_any_size(ends.expand(shape[1:-1]).flatten(), 0) for ends in (block.i, block.j)]
        g, slope, bend = compiled(problem.measurement, *states, *agents, curvature)
        return g.reshape(shape[:-1]), slope.reshape(shape), None if bend is None else bend.reshape(shape)

    return block_sums(problem, x, mu, curvature, derivatives)


def _fused_sums(problem: Problem, x: Tensor, curvature: bool, compiled: Callable[..., Tensor]) -> Sums:
    (runs, n, d), rows = x.shape, problem.rows
    # An axis of length 1 would be compiled apart, so there are always two tiles and two rows.
    slots = torch.arange(max(2, -(-n // _SIDE**2)) * _SIDE**2, device=x.device).view(-1, _SIDE, _SIDE)
    j, present = _any_size(slots % n, 0), _any_size((slots < n).to(x), 0)
    sums = x.new_empty((runs, len(rows), 3 + d * (1 + curvature)), dtype=torch.float64)
    # Few values are stored for each pair, if any, so blocks can be larger than the dense engine's.
    numbers = 16 * block_numbers(x)
    height = max(2, numbers // (slots.numel() * d))
    for some in run_slices(x, slots.numel() * max(2, min(height, len(rows))), numbers):
        others = _any_size(x[some].transpose(1, 2)[:, :, j], 0, 2)
        for place, i in _row_blocks(rows, height, x.device):
            own = _any_size(x[some].index_select(1, i), 0, 1)
            tiles = compiled(problem.measurement, problem.dual, own, others, _any_size(i, 0), j, present, curvature)
            whole = torch.stack([values.flatten(2).sum(2, dtype=torch.float64) for values in tiles], 2)
            sums[some, place] = whole[:, : place.stop - place.start]
    energy, size = total(sums[:, :, 0]) / 2, total(sums[:, :, 1]) / 2
    degree, force, bend = (part.to(x.dtype).contiguous() for part in sums[:, :, 2:].split([1, d, d * curvature], 2))
    totals = torch.stack([energy, energy, size, torch.zeros_like(size)], 1)
    return Sums(degree.squeeze(2), force, bend if curvature else None, totals)


def _row_blocks(rows: range, height: int, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
    for first in range(0, len(rows), height):
        block = rows[first : first + height]
        i = torch.arange(block.start, block.stop, device=device)
        yield slice(first, first + len(block)), i if len(block) > 1 else i.repeat(2)


def _tile_sums(
    measurement: Measurement,
    dual: Dual,
    own: Tensor,
    others: Tensor,
    i: Tensor,
    j: Tensor,
    present: Tensor,
    curvature: bool,
) -> list[Tensor]:
    """Energy, magnitude, degree, and each coordinate of the force and curvature, for each column of a tile."""
    xi, xj = torch.broadcast_tensors(own[:, :, None, None, None], others.movedim(1, -1).unsqueeze(1))
    i = i[:, None, None, None]
    g, slope, bend = _derivatives(measurement, xi, xj, i, j, curvature)
    strength = torch.where(i == j, 0, present)
    block = Block(slice(None), range(0), i, j, xi, xj, strength)
    pairs = weigh(dual, block, None, torch.where(strength == 0, 0, g), slope, bend)
    energy, _, size = pair_terms(dual, block, pairs)
    columns = [
        energy,
        size,
        pairs.weight,
        *pairs.pull.unbind(-1),
        *(() if pairs.bend is None else pairs.bend.unbind(-1)),
    ]
    return [values.sum(-2) for values in columns]


def _derivatives(
    measurement: Measurement, xi: Tensor, xj: Tensor, i: Tensor, j: Tensor, curvature: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """g, ∇g and diag ∇²g. Each pair has its own copy of xi, so a NaN stays with its pair."""

    def value(own: Tensor) -> Tensor:
        g = measurement(own, xj, i, j)
        return (g.squeeze(-1) if g.ndim == own.ndim else g).expand(own.shape[:-1]).to(own.dtype)

    def slope_and_value(own: Tensor) -> tuple[Tensor, Tensor]:
        g, pull_back = torch.func.vjp(value, own)[:2]
        return pull_back(torch.ones_like(g))[0], g

    if not curvature:
        slope, g = slope_and_value(xi)
        return g, slope, None
    slope, pull_back, g = torch.func.vjp(slope_and_value, xi, has_aux=True)  # type: ignore[misc]
    axes = torch.eye(xi.shape[-1], dtype=xi.dtype, device=xi.device)
    bend = [pull_back(axes[axis].expand_as(slope))[0][..., axis] for axis in range(len(axes))]
    return g, slope, torch.stack(bend, -1)
