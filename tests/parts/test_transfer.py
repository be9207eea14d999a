"""A Transfer that rises or is negative: on purpose, or against what it declares."""

import numpy as np
import plain
import pytest
import torch

import torchsdn as sdn
from torchsdn.optim import BCD, QuasiNewton


def test_a_phi_that_rises_and_is_negative_runs_without_bcds_theorem():
    x = np.array([0, 0.3, 1, 1.2, 2])
    dual = sdn.Transfer(lambda g: (g - 0.1) * torch.exp(-g), decreasing=False)
    model = sdn.Lagrangian(x, sdn.Distance(0), dual=dual)
    assert model().item() == pytest.approx(plain.distance_energy(x, 0, lambda g: 0.9 - (g + 0.9) * np.exp(-g)))
    result = sdn.simulate(model, BCD(model), 1)
    g = (x[:, None] - x) ** 2 / 2
    np.testing.assert_allclose(
        result.x, plain.weighted_mean(x, lambda i, j: 1 if i == j else (g[i, j] - 0.1) * np.exp(-g[i, j]))
    )
    assert result.certificate.verdict == "none" and "decreasing=False" in result.certificate.reason
    assert sdn.simulate(model, QuasiNewton(model, line_search=True), 3).certificate.verdict == "holds"


@pytest.mark.parametrize(
    ("phi", "verdict", "blamed"),
    [
        (lambda g: torch.where(g < 0.45, 0.01, 1.0), "violated", "phi must be decreasing"),
        (lambda g: torch.where((g > 0.2) & (g < 0.45), 0.01, 1.0), "violated", "phi must be decreasing"),
        (lambda g: torch.where(g < 0.45, -5.0, 1.0), "violated", "phi must be nonnegative"),
    ],
)
def test_a_phi_that_breaks_its_word_during_a_run_is_blamed(phi, verdict, blamed):
    # The start has g = 0.5 alone, and the first step goes to g = 0.125.
    model = sdn.Lagrangian([0, 1], sdn.Distance(0), dual=sdn.Transfer(phi))
    certificate = sdn.simulate(model, BCD(model, lr=0.5), 2).certificate
    assert certificate.verdict == verdict and blamed in certificate.reason and "m may be" not in certificate.reason


def test_a_negative_degree_is_not_blamed_on_the_step_size():
    model = sdn.Lagrangian([0, 1], sdn.Distance(0), dual=sdn.Transfer(lambda g: 1 - g, lambda g: g - g * g / 2))
    model.x.data[1] = 4
    certificate = sdn.simulate(model, BCD(model, lr=0.5), 1).certificate
    assert certificate.verdict == "none" and "phi must be nonnegative" in certificate.reason


def test_m_is_still_blamed_beside_an_honest_phi():
    model = sdn.Lagrangian([1, 1], lambda a, b: 5 * (a * a + b * b), dual=sdn.Transfer(lambda g: 1 / (1 + g / 1e3)))
    assert "m may be too small" in sdn.simulate(model, BCD(model, m=1), 1).certificate.reason
