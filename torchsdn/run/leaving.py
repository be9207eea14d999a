"""Taking the members of an ensemble that have ended out of a run."""

import numpy as np
import torch
from torch import Tensor

from torchsdn.lagrangian.point import Point
from torchsdn.run.course import Attempt, Course
from torchsdn.run.members import among, put_back
from torchsdn.run.rest import search_failure
from torchsdn.run.stopping import Status


def leave(run: Course, attempt: Attempt, ends: np.ndarray) -> np.ndarray:
    """Leave the runs that have ended in the model, and return for which runs the step counts."""
    members, counts, going = run.members, ends <= Status.CYCLE, ends == Status.RUNNING
    put_back(run.evaluator, run.point, ~counts)
    for position in np.flatnonzero(ends == Status.STALLED).tolist():
        members.causes[int(members.live[position])] = search_failure(run.evaluator, run.point, position)
    members.moves[members.live] = np.nan
    if (quiet := ends == Status.CONVERGED).any():
        point = run.point if quiet.all() else among(run.evaluator, run.point, quiet)
        ends[quiet] = _come_to_rest(run, point, members.live[quiet], attempt.entry["step_size"][quiet])
    put_back(run.evaluator, attempt.point, ends == Status.CYCLE)
    members.ends[members.live], members.ended_at[members.live] = ends, run.step + counts
    members.live, run.measured = members.live[going], attempt.measured[going]
    run.point = among(run.evaluator, attempt.point, going)
    return counts


def leave_at_rest(run: Course, counted: np.ndarray, x: Tensor, sizes: np.ndarray) -> None:
    members, model, going = run.members, run.evaluator, counted == counted.max()
    runs = members.live[~going]
    point = model.at(model.problem(torch.from_numpy(runs)), x, None, run.curvature)
    model.write(x, None, point.problem.runs)
    members.moves[members.live] = np.nan
    members.ends[runs], members.ended_at[runs] = _come_to_rest(run, point, runs, sizes), run.step + counted[~going]
    members.live, run.measured = members.live[going], run.measured[going]
    run.point = among(model, run.point, going)


def leave_unfinished(run: Course, chosen: np.ndarray) -> None:
    """Stop the live runs that the mask marks, where they are."""
    members = run.members
    put_back(run.evaluator, run.point, chosen)
    members.ends[members.live[chosen]], members.ended_at[members.live[chosen]] = Status.STOPPED, run.step
    members.moves[members.live[chosen]] = np.nan
    members.live, run.measured = members.live[~chosen], run.measured[~chosen]
    run.point = among(run.evaluator, run.point, ~chosen)


def _come_to_rest(run: Course, point: Point, runs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For runs whose step from ``point`` was quiet: converged, or stalled if a large force is left."""
    members = run.members
    free = run.variants.free(point.problem)
    members.pulls[runs], causes = run.rest.examine(run.evaluator, run.group, point, free, runs, sizes)
    most = run.stopping.floors.cpu().numpy()[runs] * point.y.shape[2] ** 0.5
    # A step in which only some agents or pairs had a turn shows less than the tolerance allows.
    telling = (run.variants.steady and not run.rest.by_turns) & ~np.isnan(members.pulls[runs])
    if run.stopping.tol and (leads := run.rest.leads(run.evaluator, run.group, point, free)) is not None:
        members.leads.update(zip(runs.tolist(), leads, strict=True))
    members.moves[runs], members.sizes[runs] = np.where(telling, np.minimum(sizes, most), most), sizes
    if not causes:
        return np.array(Status.CONVERGED)
    members.causes |= causes
    members.moves[list(causes)] = members.pulls[list(causes)] = np.nan
    return np.where(np.isin(runs, list(causes)), Status.STALLED, Status.CONVERGED)
