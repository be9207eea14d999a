"""The links themselves, as a sparse tensor. On the CPU that costs what they cost, and not what all the pairs would."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.engines.blocks import Block, ball, blocks, given, measure
from torchsdn.engines.dense import Dense
from torchsdn.engines.formula import formula_of
from torchsdn.engines.problem import Problem, kernels
from torchsdn.engines.program import Program
from torchsdn.engines.tree import Tree, worth_a_tree
from torchsdn.formulas.expression import FALSE

# Three indices and a weight, and the copies that sorting them takes.
_BYTES_FOR_A_LINK = 112
_SAMPLED_AGENTS = 9


def network(problem: Problem, x: Tensor, mu: Tensor | None) -> Tensor:
    """a·λ, of shape (runs, n, n)."""
    problem, (runs, n, _) = replace(problem, mass=None), x.shape
    if problem.links is None and _BYTES_FOR_A_LINK * runs * n * n > _checks.memory() / 8:
        _require(n * _typical_links(problem, x, mu))
    formula = None if problem.links is not None else formula_of(problem)
    compiled = formula is not None and bool(x.isfinite().all())
    if formula is not None and compiled and formula.terms.fault is not FALSE:
        # The sums notice an index beyond its tensor, and let torch raise the error.
        (Tree if worth_a_tree(problem) else Dense)().sums(problem, x, mu, False)
    indices, values = (_by_kernels if compiled else _by_blocks)(problem, x, mu)
    return torch.sparse_coo_tensor(indices, values, (runs, n, n), device=x.device, check_invariants=False).coalesce()


def _typical_links(problem: Problem, x: Tensor, mu: Tensor | None) -> int:
    """Of one agent in all the runs. A median, so that a few who listen to everyone do not get the network refused."""
    counts, n = [], x.shape[1]
    for first in range(0, n, -(-n // _SAMPLED_AGENTS)):
        own = replace(problem, rows=range(first, first + 1))
        counts.append(sum(int(_weights(own, block, mu).count_nonzero()) for block in blocks(own, x)))
    return sorted(counts)[(len(counts) - 1) // 2]


def _require(links: int) -> None:
    remedy = "model.degree() gives each agent's number of links without listing them"
    _checks.require_memory(_BYTES_FOR_A_LINK * links, f"a network of about {links:,} links", remedy)


def _weights(problem: Problem, block: Block, mu: Tensor | None) -> Tensor:
    g, test = ball(problem, block)[1:3] if problem.radius else [measure(problem, block)] * 2
    return block.weighted(problem.dual.weight(test, given(problem, block, g, mu)))


def _by_blocks(problem: Problem, x: Tensor, mu: Tensor | None) -> tuple[Tensor, Tensor]:
    indices, values = [x.new_empty((3, 0), dtype=torch.int64)], [x.new_empty(0)]
    links = 0
    for block in blocks(problem, x):
        weight = _weights(problem, block, mu)
        run, *place = weight.nonzero().unbind(1)
        _require(links := links + len(run))
        i, j = (ends.expand(weight.shape[1:])[tuple(place)] for ends in (block.i, block.j))
        indices.append(torch.stack([run + block.runs.start, i, j]))
        values.append(weight[(run, *place)])
    return torch.cat(indices, 1), torch.cat(values)


def _by_kernels(problem: Problem, x: Tensor, mu: Tensor | None) -> tuple[Tensor, Tensor]:
    counting, listing, n = Program(), Program(), x.shape[1]
    packets = kernels("torchsdn.engines.kernels.packets").Packets(
        counting, problem, x.contiguous(), None if mu is None else mu.contiguous(), worth_a_tree(problem)
    )
    counts = x.new_zeros(len(x) * n, dtype=torch.int64)
    packets.list_into(counting, counts, None, None)
    counting.run()
    _require(links := int(counts.sum()))
    speakers, weights = counts.new_empty(links), x.new_empty(links)
    packets.list_into(listing, counts.cumsum(0) - counts, speakers, weights)
    listing.run()
    rows = torch.repeat_interleave(counts)
    return torch.stack([rows // n, rows % n, speakers]), weights
