"""L as a tensor in torch's graph, which is what ``model()`` returns."""

import torch
from torch import Tensor

from torchsdn._modes import outside_checkpoint, plainly, without_autocast
from torchsdn._torch_private import in_own_function, transforming
from torchsdn.engines.problem import as_runs, pick
from torchsdn.lagrangian import visits
from torchsdn.lagrangian.autograd import PairEnergy, PairSums, warmed
from torchsdn.lagrangian.evaluator import Evaluator
from torchsdn.lagrangian.focus import focus_on


@without_autocast
def value_at(model: Evaluator, state: Tensor, own: bool, curvature: bool, given: Tensor) -> Tensor:
    """In float64. ``own`` says that the state is the model's, and ``curvature`` that the next step will want that.

    ``given`` is the user's tensor, of which the state may be a wider copy.
    """
    focus = focus_on(state)
    if transforming():
        # The engine cannot look inside torch.func's wrappers, so the node asks it once they are off.
        with plainly():
            problem = warmed(model.problem(None, state.detach()))
        pairs, mu = None, model.stored(problem)
    else:
        pairs = focus.known
        if pairs is None or not visits.taken_at(pairs, state, focus.runs):
            with torch.no_grad(), outside_checkpoint():
                pairs = model.pairs(model.problem(focus.runs, state if own else state.detach()), curvature)
        problem, mu = pairs.problem, pairs.mu

    y = model.transformed(pick(as_runs(state), focus.runs).contiguous())
    if y is state:
        # The hook of this one call must not stay on the parameter.
        y = y.view_as(y)
    sums = PairSums(model, problem, None if pairs is None else pairs.sums)
    energy = PairEnergy(sums)
    if pairs is not None and y.requires_grad and torch.is_grad_enabled():
        visits.watch(given, y, visits.Visit(model, pairs, own), energy)
    elif pairs is not None and given.is_leaf and given.requires_grad and not own and in_own_function():
        visits.expect(given, visits.Visit(model, pairs, own))
    (value,) = energy(*sums.inputs(y, mu))
    if model.potential is None:
        return value
    return value + problem.by_mass(model.potential_values(problem, y, state.ndim)).sum(dtype=torch.float64)
