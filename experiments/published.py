"""Three published results on models beyond the paper's. Exits with status 1 if one comes out otherwise.

Run: python experiments/published.py [--quick]
"""

import math
import sys

import numpy as np
import torch

import torchsdn as sdn


def deffuant(quick):
    """Deffuant's model with 1000 agents and μ = ½ forms about 1/(2ε) large clusters, rounded down."""
    runs, agreed = 4 if quick else 20, True
    print(f"Deffuant: clusters of over 20 of 1000 agents, mean of {runs} runs")
    for eps in (0.3, 0.2) if quick else (0.3, 0.2, 0.15, 0.1, 0.05):
        model = sdn.Lagrangian(np.random.default_rng(0).random((runs, 1000, 1)), sdn.Distance(eps))
        result = sdn.simulate(model, sdn.optim.Gossip(model), round(2 / eps**2) + 30, record=0)
        # By then the large clusters are tight and more than ε apart. Stragglers would take far longer to meet.
        count = np.mean([int((sizes > 20).sum()) for _, sizes in result.clusters(eps / 10)])
        law = math.floor(1 / (2 * eps))
        print(f"  eps = {eps:<5} {count:5.2f}   published: about {law}   certificate: {result.certificate.verdict}")
        agreed &= abs(count - law) <= max(0.5, law / 5) and result.certificate.verdict == "holds"
    return agreed


def spacing(quick):
    """HK from a uniform density puts its clusters about 2.2 ε apart, and not 2 ε."""
    n = 5_000 if quick else 100_000
    model = sdn.Lagrangian(np.linspace(0, 100, n), sdn.Distance(1))
    result = sdn.simulate(model, sdn.optim.BCD(model), 5000, record=0)
    # The clusters form from both ends inward, so those at the ends and where the two fronts meet are irregular.
    centers = result.clusters()[0].numpy()
    gap = np.median(np.diff(centers))
    print(f"HK: {n:,} equidistant agents on [0, 100], eps = 1")
    print(f"  median gap between its {len(centers)} clusters {gap:.3f}   published: about 2.2")
    return result.status == "converged" and abs(gap - 2.2) < 0.05


def attention(quick):
    """Orthogonal tokens keep one common inner product γ, which solves a differential equation."""
    n, beta, end, dt = 8, 2.0, 3, 0.01 if quick else 0.001

    def slope(gamma):
        grown = math.exp(beta * gamma)
        return 2 * grown * (1 - gamma) * ((n - 1) * gamma + 1) / (math.exp(beta) + (n - 1) * grown)

    gamma, h = 0.0, end / 1000
    for _ in range(1000):
        a = slope(gamma)
        b = slope(gamma + h / 2 * a)
        c = slope(gamma + h / 2 * b)
        gamma += h / 6 * (a + 2 * b + 2 * c + slope(gamma + h * c))

    model = sdn.Lagrangian(np.eye(n), sdn.Distance(0), dual=sdn.Transfer.exponential(beta), space=sdn.Sphere())
    result = sdn.simulate(model, sdn.optim.BCD(model, lr=dt / (1 + dt)), round(end / dt), record=0)
    products = (result.x @ result.x.T)[~torch.eye(n, dtype=torch.bool)]
    print(f"Self-attention: {n} orthogonal tokens, beta = {beta:g}, at time {end}, in steps of {dt}")
    print(f"  inner product {products.mean():.5f}   the published equation, by Runge-Kutta: {gamma:.5f}")
    # The step is of first order.
    return bool((products - gamma).abs().max() < dt) and result.certificate.verdict == "holds"


def main(argv):
    differ = [result.__name__ for result in (deffuant, spacing, attention) if not result("--quick" in argv)]
    print(f"Not as published: {', '.join(differ)}" if differ else "All three are as published.")
    return int(bool(differ))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
