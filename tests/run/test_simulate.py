"""Why a run stops, and what its arguments do."""

import io
import os
import signal

import numpy as np
import pytest
import torch
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau, StepLR

import torchsdn as sdn
from torchsdn.run.drive import drive
from torchsdn.run.loop import Run

pytestmark = pytest.mark.usefixtures("device")


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def hk(x0, eps=1.0, lr=1.0, **parts):
    model = sdn.Lagrangian(double(x0), sdn.Distance(eps), **parts)
    return model, sdn.optim.BCD(model, lr=lr)


def halving():
    """Two agents whose gap is 2^−k after k steps."""
    return hk([0, 1], lr=0.5)


def gaps(result):
    return result.states.diff().flatten().tolist()


def test_the_quiet_step_is_undone_and_not_counted(path):
    model, optimizer = halving()
    result = sdn.simulate(model, optimizer, tol=2**-6)
    assert (result.status, result.steps, gaps(result)) == ("converged", 4, [1, 1 / 2, 1 / 4, 1 / 8, 1 / 16])
    assert torch.equal(result.x, model.x)
    assert result.lyapunov.tolist() == [(4.0**-k - 1) / 2 for k in range(5)]
    assert result.certificate.observed.tolist() == [3 / 8 * 4.0**-k for k in range(4)]
    assert result.certificate.promised.tolist() == [3 / 8 * 4.0**-k for k in range(4)]
    assert result.step_sizes.tolist() == pytest.approx([2**0.5 / 4 * 2.0**-k for k in range(4)])
    assert result.edges.tolist() == [1] * 5


@pytest.mark.parametrize("x0", [[0, 1], [-0.5, 0.5], [1e9, 1e9 + 1], [0, 1, 1e15]])
def test_without_a_tolerance_a_run_goes_on_to_rounding(x0, path):
    x0 = [*x0, x0[0] + 0.25, x0[1] - 0.25]
    result = sdn.simulate(*hk(x0, lr=0.5))
    assert result.status == "converged"
    assert result.steps < 60
    assert abs(result.x[1] - result.x[0]) < 1e-14 * max(1, x0[0])


@pytest.mark.parametrize(
    ("record", "kept"), [(1, [0, 1, 2, 3, 4, 5]), (2, [0, 2, 4, 5]), (5, [0, 5]), (9, [0, 5]), (0, [0, 5])]
)
def test_the_first_and_last_states_are_always_recorded(record, kept):
    result = sdn.simulate(*halving(), 5, record=record)
    assert (result.status, result.state_steps.tolist(), len(result.lyapunov)) == ("max_steps", kept, 6)
    assert gaps(result) == [2.0**-step for step in kept]


def test_no_steps():
    result = sdn.simulate(*halving(), 0)
    assert (result.status, result.steps, result.states.shape, result.rises) == ("max_steps", 0, (1, 2), 0)


def test_recording_is_thinned_with_one_warning_before_it_outgrows_its_bound():
    with pytest.warns(UserWarning, match="record=") as warned:
        result = sdn.simulate(*halving(), 30, record_bytes=6 * 16)
    assert (len(warned), result.state_steps.tolist()) == (1, [0, 8, 16, 24, 30])
    assert gaps(result) == [2.0**-step for step in (0, 8, 16, 24, 30)]


@pytest.mark.parametrize("period", [2, 3, 7])
def test_an_exact_repeat_is_a_cycle(period, path):
    rotation = sdn.Graph.from_matrix(np.roll(np.eye(period), 1, 1))
    result = sdn.simulate(*hk(range(period), 0, dual=sdn.Fixed(), graph=rotation))
    assert (result.status, result.period, result.steps) == ("cycle", period, period)
    assert result.x.tolist() == list(range(period))


def test_a_repeat_is_no_cycle_while_the_step_size_changes():
    model, optimizer = hk([0, 1], 0, lr=2, dual=sdn.Fixed())
    result = sdn.simulate(model, optimizer, scheduler=StepLR(optimizer, 5, 0.5))
    assert (result.status, result.steps, result.period, result.x.tolist()) == ("converged", 6, None, [0.5, 0.5])


def test_divergence_keeps_the_last_finite_state(path):
    model, optimizer = hk([-1, 1], 0, lr=5, dual=sdn.Fixed())
    result = sdn.simulate(model, optimizer)
    # The gap is 2·4^k, and its square overflows at 2^1024.
    assert (result.status, result.steps, result.rises) == ("diverged", 255, 255)
    assert result.x.tolist() == model.x.tolist() == [4.0**255, -(4.0**255)]
    assert result.lyapunov.isfinite().all()


@pytest.mark.parametrize("first_factor", [0, 1e-30, 1e-7])
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_warm_up_is_not_convergence(first_factor, tol):
    model, optimizer = hk([1, 2])
    warm_up = LambdaLR(optimizer, lambda step: first_factor if step < 4 else 1)
    result = sdn.simulate(model, optimizer, scheduler=warm_up, tol=tol)
    assert (result.status, result.steps) == ("converged", 5)
    assert result.x.tolist() == pytest.approx([1.5, 1.5])


def test_a_warm_up_is_not_convergence_while_only_the_stored_dual_would_move():
    model = sdn.Lagrangian(double([0, 5]), sdn.Distance(1), dual=sdn.Continuous())
    optimizer = sdn.optim.SaddleFlow(model)
    assert sdn.simulate(model, optimizer, 5, scheduler=LambdaLR(optimizer, lambda step: step / 10)).steps == 5


def test_a_step_out_of_the_transforms_range_is_a_divergence():
    root = torch.distributions.PowerTransform(double(0.5))
    result = sdn.simulate(*hk([1, 2], potential=sdn.Quadratic(-3), transform=root))
    assert (result.status, result.x.tolist()) == ("diverged", [1, 2])


def test_a_tiny_constant_step_is_not_convergence_unless_the_state_is_at_rest():
    assert sdn.simulate(*hk([1, 2], lr=1e-20), 5).status == "max_steps"
    assert sdn.simulate(*hk([1, 5], lr=1e-20), 5).status == "converged"


def test_a_plateau_scheduler_is_given_the_lyapunov_value():
    model, optimizer = hk([0, 1], 0, lr=2, dual=sdn.Fixed())
    result = sdn.simulate(model, optimizer, scheduler=ReduceLROnPlateau(optimizer, factor=0.5, patience=2))
    assert (result.steps, result.x.tolist()) == (5, [0.5, 0.5])


def test_a_closure_replaces_the_loss_and_voids_the_theorem():
    model, optimizer = hk([0, 10])

    def closure():
        optimizer.zero_grad()
        loss = model() + (model.x - double([1, 5])).square().sum() / 2
        loss.backward()
        return loss

    result = sdn.simulate(model, optimizer, closure=closure)
    assert (result.x.tolist(), result.steps, result.certificate.verdict) == ([1, 5], 1, "none")


def test_a_callback_sees_each_step_and_can_stop_the_run():
    seen = []
    result = sdn.simulate(*halving(), callback=lambda k, model: seen.append((k, model.x.diff().item())) or k == 3)
    assert (result.status, result.steps, seen) == ("stopped", 3, [(1, 1 / 2), (2, 1 / 4), (3, 1 / 8)])


def test_a_callback_that_only_watches_changes_nothing():
    watched = sdn.simulate(*hk(range(9)), callback=lambda step, model: model.lyapunov())
    alone = sdn.simulate(*hk(range(9)))
    assert (watched.status, watched.steps) == ("converged", 7)
    assert torch.equal(watched.states, alone.states)
    assert torch.equal(watched.certificate.observed, alone.certificate.observed)


def test_a_run_goes_on_through_quiet_steps_while_the_callback_switches_graphs():
    graphs = [sdn.Graph([], []), sdn.Graph([], []), sdn.Graph([0], [1]), sdn.Graph([1], [2])]
    model, optimizer = hk([0, 4, 8], 0, dual=sdn.Fixed(), graph=graphs[0])
    result = sdn.simulate(
        model, optimizer, 4, callback=lambda k, model: setattr(model, "graph", graphs[k % 4]), stop_early=False
    )
    assert result.states.tolist() == [[0, 4, 8], [0, 4, 8], [0, 4, 8], [2, 2, 8], [2, 5, 5]]
    assert (result.status, result.certificate.verdict) == ("max_steps", "holds")
    # The new graph's energy shows as a rise, but it is not the step's doing.
    assert "After 2 of the steps your code changed the model" in result.certificate.reason
    assert (result.lyapunov.tolist(), result.rises) == ([0, 0, 8, 18, 0], 2)


def test_a_state_that_the_callback_restores_is_no_cycle():
    def reset(step, model):
        if step < 5:
            model.x.data.copy_(double([0, 1]))

    result = sdn.simulate(*hk([0, 1]), callback=reset)
    assert (result.status, result.steps, result.certificate.verdict) == ("converged", 5, "holds")


def test_a_run_goes_on_while_the_callback_widens_the_bound():
    def widen(step, model):
        model.measurement.eps = min(step / 4, 2)

    assert sdn.simulate(*hk([0, 2], 0), callback=widen).x.tolist() == [1, 1]


def test_a_callback_cannot_move_a_run_that_has_ended():
    def push(step, model):
        model.x.data += step == 3

    result = sdn.simulate(*hk([[[5], [5]], [[0], [1]]], lr=0.5), callback=push)
    assert result.x.flatten().tolist() == pytest.approx([5, 5, 1.5, 1.5])


def test_a_callback_that_breaks_symmetry_ends_the_theorem():
    def direct(step, model):
        if step == 2:
            model.graph = sdn.Graph([0], [1], directed=True)

    certificate = sdn.simulate(*halving(), 4, callback=direct).certificate
    assert (certificate.verdict, certificate.promised.isnan().tolist()) == ("none", [False, False, True, True])


def test_a_callback_that_ruins_the_state_is_a_divergence():
    result = sdn.simulate(*halving(), callback=lambda step, model: step == 3 and model.x.data.fill_(torch.inf))
    assert (result.status, result.steps, gaps(result)[-1]) == ("diverged", 2, 1 / 4)


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_ctrl_c_finishes_the_step_and_returns_the_result():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        model, optimizer = halving()
        optimizer.register_step_pre_hook(lambda *_: signal.raise_signal(signal.SIGINT) if model.x[0] > 0.3 else None)
        result = sdn.simulate(model, optimizer)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, gaps(result)) == ("stopped", [1, 1 / 2, 1 / 4, 1 / 8])


def test_the_distance_to_a_reference():
    result = sdn.simulate(*halving(), 3, reference=[0.5, 0.5])
    assert result.distance.tolist() == pytest.approx([0.5**0.5 * 2.0**-k for k in range(4)])
    assert sdn.simulate(*halving(), 3).distance is None


def test_a_progress_bar_is_shown_only_when_asked_for_or_watched(capsys):
    sdn.simulate(*halving(), 7)
    assert not capsys.readouterr().err
    sdn.simulate(*halving(), 7, progress=True)
    assert "/7" in capsys.readouterr().err


def test_near_ties(path):
    assert sdn.simulate(*hk(np.linspace(0, 1, 11), 0.1)).near_ties > 0
    assert sdn.simulate(*hk(np.random.default_rng(0).random(100), 0.1)).near_ties == 0
    # In floats these two never meet, although 0.4 − 0.1 is 0.3.
    apart = sdn.simulate(*hk([0.1, 0.4], 0.3))
    assert (apart.steps, apart.near_ties) == (0, 1)
    assert "exact" in str(apart)


@pytest.mark.parametrize("d", [1, 2])
def test_each_run_of_an_ensemble_gets_what_it_would_get_alone(d, path):
    rng = np.random.default_rng(0)
    starts, bounds = rng.random((6, 25, d)), np.repeat(rng.uniform(0, 0.5, (6, 1)), 25, 1)
    bounds[4] *= rng.random(25)
    together = sdn.simulate(*hk(starts, bounds), 12, record=3, reference=0.5)
    assert len(set(together.steps.tolist())) > 2
    assert together.certificate.verdict == "none"
    assert together.certificate.reason.startswith("Run 4")
    for k in range(6):
        alone, own = sdn.simulate(*hk(starts[k], bounds[k]), 12, record=3, reference=0.5), together[k]
        assert (own.status, own.steps, own.rises) == (alone.status, alone.steps, alone.rises)
        assert own.certificate.verdict == alone.certificate.verdict
        for name in ("states", "state_steps", "lyapunov", "distance"):
            assert torch.equal(getattr(own, name), getattr(alone, name)), name
        assert (together.lyapunov[alone.steps :, k] == alone.lyapunov[-1]).all()
        assert torch.equal(together.clusters()[k][1], alone.clusters()[1])


def test_runs_end_for_reasons_of_their_own_and_then_cost_nothing():
    runs_seen = []

    def g(xi, xj):
        runs_seen.append(len(xi))
        return (xi - xj).square() / 2

    # With weight w and a full step, the gap is multiplied by −1 − w/2.
    starts = double([[0, 0], [-1, 1], [-1, 1], [-1, 1]])[..., None]
    pull = double([0, 0, 1e100, -1])[:, None, None]
    model = sdn.Lagrangian(starts, g, lambda x: pull * x * x / 4, sdn.Fixed())
    result = sdn.simulate(model, sdn.optim.BCD(model, m=1, self_weight=0), 9)
    assert result.status == ["converged", "cycle", "diverged", "max_steps"]
    assert (result.steps.tolist(), result.period) == ([0, 2, 1, 9], [None, 2, None, None])
    assert set(runs_seen[-10:]) == {1}


def noisy():
    return {"variants": [sdn.Noise(0.01), sdn.Asynchronous(4), sdn.Stubborn(fraction=0.2)]}


RESUMED = {
    "bcd": (sdn.optim.BCD, sdn.Aligned, dict),
    "variants": (sdn.optim.BCD, sdn.Aligned, noisy),
    "subgradient": (sdn.optim.Subgradient, sdn.Conflicting, dict),
    "flow": (sdn.optim.SaddleFlow, sdn.Continuous, dict),
    "adam": (lambda model: torch.optim.Adam(model.parameters(), 0.01), sdn.Aligned, dict),
}


@pytest.mark.parametrize("kind", RESUMED)
def test_a_saved_run_carries_on_to_the_same_bits(kind):
    method, dual, options = RESUMED[kind]

    def fresh():
        model = sdn.Lagrangian(
            double(np.random.default_rng(0).random((3, 12, 1))), sdn.Distance([[0], [0.2], [0.3]]), dual=dual()
        )
        return Run(model, method(model), **options())

    whole, first, second, file = drive(fresh(), 8), fresh(), fresh(), io.BytesIO()
    drive(first, 3)
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed = drive(second, 8)
    assert str(sdn.Result.of(resumed)) == str(sdn.Result.of(whole)) and resumed.status == whole.status
    assert torch.equal(resumed.states, whole.states)
    assert torch.equal(resumed.lyapunov, whole.lyapunov)


MISTAKES = {
    "steps.*-1": {"steps": -1},
    "steps.*2.5": {"steps": 2.5},
    "tol.*nan": {"tol": float("nan")},
    "record.*'all'": {"record": "all"},
    "must call backward": {"closure": lambda: 0.0},
    r"must stay \(2,\)": {"callback": lambda step, model: setattr(model.x, "data", double([1, 2, 3]))},
    "callback must be": {"callback": 3},
    "scheduler must be": {"scheduler": "cosine"},
    "writer must be": {"writer": "runs/"},
    "progress must be": {"progress": "yes"},
    r"reference has shape \(3,\)": {"reference": [1, 2, 3]},
    "variants must be": {"variants": [0.1]},
    "optimizer must be": {"optimizer": sdn.optim.BCD},
    "does not hold": {"optimizer": halving()[1]},
    "model must be": {"model": torch.nn.Linear(1, 1)},
    "use optim.SaddleFlow": {"model": sdn.Lagrangian([0, 1], sdn.Distance(1), dual=sdn.Continuous())},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_and_nothing_moves(message):
    model, optimizer = halving()
    with pytest.raises(ValueError, match=message):
        sdn.simulate(**{"model": model, "optimizer": optimizer, **MISTAKES[message]})
    assert model.x.tolist() == [0, 1]


def test_a_start_without_a_finite_value_is_refused():
    with pytest.raises(ValueError, match="at the start is nan"):
        sdn.simulate(*hk([-1, 1], potential=torch.log))
