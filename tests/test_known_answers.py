"""Results that were computed in exact arithmetic, or published."""

import pytest
import torch

import torchsdn as sdn

pytestmark = pytest.mark.usefixtures("device", "path")


def hk(x0, eps, steps=1000, **options):
    model = sdn.Lagrangian(torch.as_tensor(x0, dtype=torch.float64), sdn.Distance(eps), **options)
    return sdn.simulate(model, sdn.optim.BCD(model), steps)


@pytest.mark.parametrize("engine", ["dense", "sorted"])
def test_freezing_times_of_equidistant_chains(engine):
    results = [hk(list(range(n)), 1, engine=engine) for n in range(1, 15)]
    assert [result.steps for result in results] == [0, 1, 2, 5, 6, 6, 6, 6, 7, 10, 11, 11, 11, 11]
    assert {(result.status, result.certificate.verdict, result.rises) for result in results} == {
        ("converged", "holds", 0)
    }


LOWER_HALF = [0.07130693337601443, 0.18997706002914289, 0.3109270726855302, 0.4321041955152102]


@pytest.mark.parametrize("engine", ["dense", "sorted"])
@pytest.mark.parametrize(
    ("eps", "steps", "centers", "sizes"),
    [
        (0.05, 19, [*LOWER_HALF, 0.5, *(1 - c for c in LOWER_HALF[::-1])], [12] * 4 + [4] + [12] * 4),
        (0.25, 9, [0.5], [100]),
    ],
)
def test_the_runs_of_hegselmann_and_krause_2002(engine, eps, steps, centers, sizes):
    result = hk([k / 99 for k in range(100)], eps, engine=engine)
    assert result.steps == steps
    assert result.clusters()[0].tolist() == pytest.approx(centers, abs=1e-14)
    assert result.clusters()[1].tolist() == sizes


@pytest.mark.parametrize("engine", ["dense", "sorted"])
def test_heterogeneous_bounds_can_approach_a_limit_without_freezing(engine):
    result = hk([0, 22, 37, 103, 118, 140], [10, 70, 70, 70, 70, 10], 12, engine=engine)
    limit, mode = torch.tensor([[0, 20, 40, 100, 120, 140], [0, 2, -3, 3, -2, 0]], dtype=torch.float64)
    expected = torch.stack([limit + (-1 / 6) ** step * mode for step in range(13)])
    torch.testing.assert_close(result.states, expected, rtol=0, atol=1e-13)
    assert (result.status, result.certificate.verdict) == ("max_steps", "none")
