import numpy as np
import pytest
import torch

import torchsdn as sdn

pytestmark = pytest.mark.usefixtures("device")
START = np.random.default_rng(0).random(12)


def run(variants, steps=1000, x0=START, eps=0.3, method=sdn.optim.BCD, **parts):
    model = sdn.Lagrangian(torch.as_tensor(x0), sdn.Distance(eps), **parts)
    return sdn.simulate(model, method(model.parameters()), steps, variants=variants)


def hk_step(x, eps=0.3):
    return np.array([x[abs(x - own) <= eps].mean() for own in x])


@pytest.mark.parametrize("agents", [[0, 5], [k in (0, 5) for k in range(12)]])
def test_stubborn_agents_stay_and_the_theorem_still_holds(agents):
    result, x = run(sdn.Stubborn(agents)), START
    for state in result.states[1:10].cpu():
        x = np.where(np.isin(range(12), [0, 5]), START, hk_step(x))
        assert state.tolist() == pytest.approx(x.tolist(), abs=1e-14)
    assert (result.status, result.certificate.verdict) == ("converged", "holds")


def test_a_fraction_of_each_run_is_stubborn_even_under_momentum():
    stubborn = sdn.Stubborn(fraction=0.25)
    starts = np.tile(START[:, None], (5, 1, 1))
    result = run(stubborn, 5, starts, 1, lambda params: torch.optim.AdamW(params, 0.01))
    assert torch.equal((result.x == result.states[0])[..., 0].cpu(), stubborn.mask)
    assert stubborn.mask.sum(1).tolist() == [3] * 5
    assert len(stubborn.mask.unique(dim=0)) > 1


def test_agents_in_turn_take_the_plain_step_one_at_a_time():
    result, x = run(sdn.Asynchronous(order="cyclic"), 30), START.copy()
    for step, state in enumerate(result.states[1:].cpu()):
        x[step % 12] = hk_step(x)[step % 12]
        assert state.tolist() == pytest.approx(x.tolist(), abs=1e-14)


def test_random_groups_converge_only_when_every_agent_is_at_rest():
    # Most draws pick only isolated agents, and move nothing.
    result = run(sdn.Asynchronous(2), 5000, np.array([0, 0.1, *range(1, 11)]))
    assert (result.status, result.certificate.verdict) == ("converged", "holds")
    assert (result.step_sizes == 0).any()
    assert (result.states.diff(dim=0) != 0).sum(1).max() == 2
    assert abs(result.x[0] - result.x[1]) < 1e-13


@pytest.mark.parametrize(("distribution", "deviation"), [("normal", 0.01), ("uniform", 0.01 / 3**0.5)])
def test_noise_has_its_scale_and_voids_the_theorem(distribution, deviation):
    result = run([sdn.Noise(0.01, distribution=distribution), sdn.Stubborn([0])], 100, np.arange(101.0) * 10)
    kicks = result.states.diff(dim=0)
    assert not kicks[:, 0].any()
    # Five standard errors of 10,000 draws.
    assert kicks[:, 1:].std().item() == pytest.approx(deviation, rel=5 / 20_000**0.5)
    assert (result.status, result.certificate.verdict) == ("max_steps", "none")
    assert "noise" in result.certificate.reason


def test_no_noise_is_the_plain_run():
    assert str(run(sdn.Noise(0))) == str(run([]))


def test_noise_keeps_a_transformed_state_in_its_domain():
    assert (run(sdn.Noise(2), 20, transform="log").states > 0).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda s: sdn.Noise(0.1, seed=s),
        lambda s: sdn.Stubborn(fraction=0.5, seed=s),
        lambda s: sdn.Asynchronous(seed=s),
    ],
)
def test_draws_depend_on_the_seed_alone(make):
    before = torch.get_rng_state()
    first, again, other = (run(make(seed), 6).x for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)


MISTAKES = {
    "-0.1": lambda: sdn.Noise(-0.1),
    "'uniform', got 'gauss'": lambda: sdn.Noise(1, distribution="gauss"),
    "exactly one": sdn.Stubborn,
    "between 0 and 1": lambda: sdn.Stubborn(fraction=5),
    "is 12.*0 to 11": lambda: run(sdn.Stubborn([12])),
    "mask has 2": lambda: run(sdn.Stubborn([True, False])),
    "at most the 12": lambda: run(sdn.Asynchronous(13)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
