"""The models as a person would write them: one loop over agents, in NumPy, with nothing from torchsdn.

States have shape (n, d), or (n,) for scalars.
"""

import numpy as np


def others(x, i):
    return [j for j in range(len(x)) if j != i]


def squared_distance(a, b):
    return sum((np.atleast_1d(a - b) ** 2).tolist())


def trajectory(step, x, steps):
    states = [np.asarray(x, dtype=float)]
    for _ in range(steps):
        states.append(step(states[-1]))
    return np.array(states)


def mean_over(x, listens):
    """Each agent takes the mean of itself and those that it listens to."""
    return np.array([np.mean([x[i]] + [x[j] for j in others(x, i) if listens(i, j)], 0) for i in range(len(x))])


def hk(x, eps):
    eps = np.broadcast_to(eps, len(x))
    return mean_over(x, lambda i, j: squared_distance(x[i], x[j]) <= eps[i] ** 2)


def lazy_hk(x, eps):
    return (x + hk(x, eps)) / 2


def complement_hk(x, eps):
    """``eps`` is a number, or one for each pair."""
    eps = np.broadcast_to(eps, (len(x), len(x)))
    return mean_over(x, lambda i, j: squared_distance(x[i], x[j]) > eps[i, j] ** 2)


def antagonistic(x):
    new = []
    for i in range(len(x)):
        heard = [x[j] for j in others(x, i) if np.sum(x[i] * x[j]) <= 1]
        new.append((len(heard) * x[i] - sum(heard)) / (len(heard) + 1))
    return np.array(new)


def geometric_hk(x, eps):
    new = []
    for i in range(len(x)):
        heard = [other for other in x if squared_distance(np.log(x[i] / other), 0) <= eps**2]
        new.append(np.prod(heard, 0) ** (1 / len(heard)))
    return np.array(new)


def weighted_mean(x, weight):
    """``weight(i, j)`` is asked for i = j too."""
    return np.array([np.average(x, 0, [weight(i, j) for j in range(len(x))]) for i in range(len(x))])


def smooth_hk(x, eps, beta):
    def weight(i, j):
        return 1 if i == j else 1 / (1 + np.exp(beta * (squared_distance(x[i], x[j]) - eps**2) / 2))

    return weighted_mean(x, weight)


def mean_shift(x, bandwidth):
    return weighted_mean(x, lambda i, j: np.exp(-squared_distance(x[i], x[j]) / (2 * bandwidth**2)))


def degroot(x, weights):
    return np.array([sum(weights[i, j] * x[j] for j in range(len(x))) for i in range(len(x))])


def friedkin_johnsen(x, weights, prejudice, kappa):
    new = []
    for i in range(len(x)):
        heard = sum(weights[i, j] * x[j] for j in others(x, i))
        new.append((kappa[i] * prejudice[i] + heard) / (kappa[i] + sum(weights[i, j] for j in others(x, i))))
    return np.array(new)


def force(x, weight, slope):
    """Σ_j weight(x_i, x_j)·slope(x_i, x_j) for each agent."""
    return np.array([sum(weight(x[i], x[j]) * slope(x[i], x[j]) for j in others(x, i)) for i in range(len(x))])


def degree(x, weight):
    return np.array([sum(weight(x[i], x[j]) for j in others(x, i)) for i in range(len(x))])


def pair_energy(x, term):
    """Half the sum of ``term(i, j)`` over the ordered pairs."""
    return sum(term(i, j) for i in range(len(x)) for j in others(x, i)) / 2


def distance_energy(x, eps, psi):
    """``eps`` is a number, a column with one for each agent, or one for each pair."""
    eps = np.broadcast_to(eps, (len(x), len(x)))
    return pair_energy(x, lambda i, j: psi((squared_distance(x[i], x[j]) - eps[i, j] ** 2) / 2))
