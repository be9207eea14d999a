"""One step of each model in conf/model/, in vectorised NumPy, with none of torchsdn's arithmetic.

``STEPS[name](model, optimizer)`` reads the numbers from a built model and returns ``step(x) -> x``, for a single run
whose state is an array shaped like ``model.x``. A model's ``drift`` is no part of the two: pass it as ``drift=``, from
``plain_drift``. Every pair is visited, or every edge of a graph.
"""

import inspect
import math

import numpy as np

STEPS = {}


def plain(*names):
    """The decorated function gets the model and the optimizer's options, and returns a step on shape (n, d)."""

    def register(make):
        def build(model, optimizer, drift=None):
            inner = make(model, optimizer.param_groups[0])

            def step(x):
                moved = inner(x.reshape(len(x), -1))
                if drift is not None:
                    moved = moved + drift(moved)
                period = getattr(model.space, "period", None)
                return (moved if period is None else moved % period).reshape(x.shape)

            return step

        STEPS.update(dict.fromkeys(names, build))
        return make

    return register


def array(tensor):
    return tensor.detach().cpu().numpy()


def numbers_in(function):
    return inspect.getclosurevars(function).nonlocals


def plain_drift(name, variants):
    """The drift of one of these models, on shape (n, d), from the variants built with it. None without one."""
    if name not in ("truth_seekers", "kuramoto", "cucker_smale"):
        return None
    numbers = numbers_in(variants[0].function)
    if name == "cucker_smale":
        half = numbers["half"]
        return lambda x: np.hstack([numbers["dt"] * x[:, half:], np.zeros((len(x), half))])
    if name == "kuramoto":
        turn = array(numbers["turn"])[0]
        return lambda x: turn
    alpha, truth = array(numbers["alpha"])[0], array(numbers["place"])
    return lambda x: alpha * (truth - x)


class AllPairs:
    """Values for pairs have the shape (n, n). Entry (i, j) is about i listening to j."""

    def __init__(self, n):
        self.i, self.j = np.arange(n)[:, None], np.arange(n)

    def gaps(self, x):
        """x_j − x_i, for one coordinate after another."""
        return [column - column[:, None] for column in x.T]

    def of(self, matrix):
        return matrix

    def add(self, values):
        np.fill_diagonal(values, 0)
        return values.sum(1)

    def sums(self, weights, x):
        """Σ_j w_ij and Σ_j w_ij·x_j, over j ≠ i."""
        return self.add(weights)[:, None], weights @ x


class Edges:
    """Values for pairs have one entry for each direction of an edge."""

    def __init__(self, graph, n):
        i, j = array(graph.i), array(graph.j)
        a = None if graph.weight is None else array(graph.weight)
        self.i, self.j = (i, j) if graph.directed else (np.concatenate([i, j]), np.concatenate([j, i]))
        self.a, self.n = a if a is None or graph.directed else np.tile(a, 2), n

    def gaps(self, x):
        return [column[self.j] - column[self.i] for column in x.T]

    def of(self, matrix):
        return matrix[self.i, self.j]

    def add(self, values):
        return np.bincount(self.i, values if self.a is None else self.a * values, self.n)

    def sums(self, weights, x):
        return self.add(weights)[:, None], np.stack([self.add(weights * column[self.j]) for column in x.T], 1)


def pairs_of(model):
    return AllPairs(len(model.x)) if model.graph is None else Edges(model.graph, len(model.x))


def squared(gaps):
    return sum((gap * gap for gap in gaps[1:]), gaps[0] * gaps[0])


def averaging(pairs, weigh, lr, own=1.0):
    """A share lr of the way to the weighted mean, in which the agent itself has the weight ``own``."""

    def step(x):
        degree, heard = pairs.sums(weigh(x), x)
        return x + lr * (heard - degree * x) / (degree + own)

    return step


def squared_bounds(distance, pairs):
    if distance.pair_eps is not None:
        return pairs.of(array(distance.pair_eps)) ** 2
    eps = array(distance.eps)
    return (eps[pairs.i] if eps.ndim else eps) ** 2


@plain("hk", "lazy_hk", "heterogeneous_hk", "truth_seekers", "bounded_influence")
def hk(model, options):
    pairs = pairs_of(model)
    reach = squared_bounds(getattr(model.measurement, "g", model.measurement), pairs)
    return averaging(pairs, lambda x: squared(pairs.gaps(x)) <= reach, options["lr"])


@plain("complement_hk", "formation")
def complement_hk(model, options):
    pairs = pairs_of(model)
    reach = squared_bounds(model.measurement, pairs)
    return averaging(pairs, lambda x: squared(pairs.gaps(x)) > reach, options["lr"])


@plain("geometric_hk")
def geometric_hk(model, options):
    step = hk(model, options)
    return lambda x: np.exp(step(np.log(x)))


@plain("smooth_hk")
def smooth_hk(model, options):
    pairs, beta = pairs_of(model), float(model.dual.beta)
    reach = squared_bounds(model.measurement, pairs)

    @np.errstate(over="ignore")
    def weigh(x):
        return 1 / (1 + np.exp(beta / 2 * (squared(pairs.gaps(x)) - reach)))

    return averaging(pairs, weigh, options["lr"])


@plain("density_hk")
def density_hk(model, options):
    pairs, mass = pairs_of(model), array(model.mass)
    reach = squared_bounds(model.measurement, pairs)
    return averaging(pairs, lambda x: (squared(pairs.gaps(x)) <= reach) * mass[pairs.j], options["lr"], mass[:, None])


def fixed_sums(model):
    """The function from x to each agent's degree and the sum of what it hears."""
    if model.graph is None:
        return lambda x: (len(x) - 1, x.sum(0) - x)
    pairs = pairs_of(model)
    degree = pairs.add(np.ones(len(pairs.i)))[:, None]
    return lambda x: (degree, np.stack([pairs.add(column[pairs.j]) for column in x.T], 1))


@plain("degroot")
def degroot(model, options):
    sums = fixed_sums(model)

    def step(x):
        degree, heard = sums(x)
        return (x + heard) / (1 + degree)

    return step


@plain("friedkin_johnsen")
def friedkin_johnsen(model, options):
    sums, kappa = fixed_sums(model), float(model.potential.weight)
    prejudice = kappa * array(model.potential.center).reshape(len(model.x), -1)

    def step(x):
        degree, heard = sums(x)
        return (prejudice + heard) / (kappa + degree)

    return step


@plain("antagonistic")
def antagonistic(model, options):
    pairs, threshold = pairs_of(model), float(model.measurement.threshold)

    def step(x):
        products = sum(column[pairs.i] * column[pairs.j] for column in x.T)
        degree, heard = pairs.sums(products <= threshold, x)
        return (degree * x - heard) / (degree + 1)

    return step


@plain("asymmetric_hk")
def asymmetric_hk(model, options):
    pairs, numbers = pairs_of(model), numbers_in(model.measurement.g.function)

    def weigh(x):
        return np.logical_and.reduce([(-numbers["left"] <= gap) & (gap <= numbers["right"]) for gap in pairs.gaps(x)])

    return averaging(pairs, weigh, options["lr"])


@plain("norm_hk")
def norm_hk(model, options):
    pairs, g = pairs_of(model), model.measurement.g.function
    combine, eps = np.maximum if g.__name__ == "largest" else np.add, numbers_in(g)["eps"]
    return averaging(pairs, lambda x: combine.reduce([abs(gap) for gap in pairs.gaps(x)]) <= eps, options["lr"])


@plain("circle_hk")
def circle_hk(model, options):
    pairs, period = pairs_of(model), model.space.period
    reach = squared_bounds(model.measurement, pairs)

    def step(x):
        gaps = [gap - period * np.round(gap / period) for gap in pairs.gaps(x)]
        near = squared(gaps) <= reach
        return x + options["lr"] * np.stack([pairs.add(near * gap) for gap in gaps], 1) / (1 + pairs.add(near))[:, None]

    return step


@plain("nearest_neighbours")
def nearest_neighbours(model, options):
    """Without a graph. It breaks ties in any way, which matters only between agents at different places."""
    pairs, k = AllPairs(len(model.x)), model.dual.k

    def step(x):
        distances = squared(pairs.gaps(x))
        np.fill_diagonal(distances, np.inf)
        return (x + x[distances.argpartition(k - 1, 1)[:, :k]].sum(1)) / (k + 1)

    return step


@plain("motsch_tadmor")
def motsch_tadmor(model, options):
    pairs, numbers = pairs_of(model), numbers_in(model.dual.phi)

    def weigh(x):
        distances = squared(pairs.gaps(x))
        return np.where(distances <= 2 * numbers["near"], 1, numbers["ratio"] * (distances <= 2 * numbers["far"]))

    return averaging(pairs, weigh, options["lr"])


@plain("attention")
def attention(model, options):
    """Without a graph."""
    beta, dt = float(model.dual.beta), options["lr"] / (1 - options["lr"])

    def step(x):
        scores = np.exp(beta * (x @ x.T - 1))
        y = x + dt * (scores @ x) / scores.sum(1, keepdims=True)
        return y / np.linalg.norm(y, axis=1, keepdims=True)

    return step


@plain("kuramoto")
def kuramoto(model, options):
    pairs = pairs_of(model)
    return lambda x: x + options["lr"] * np.stack([pairs.add(np.sin(gap)) for gap in pairs.gaps(x)], 1)


@plain("cucker_smale")
def cucker_smale(model, options):
    pairs, beta = pairs_of(model), numbers_in(model.dual.phi)["beta"]

    def step(x):
        position, velocity = np.split(x, 2, 1)
        degree, heard = pairs.sums((1 + squared(pairs.gaps(position))) ** -beta, velocity)
        return np.hstack([position, velocity + options["lr"] * (heard - degree * velocity)])

    return step


@plain("deffuant")
def deffuant(model, options):
    """Meetings come in turn, so this is a Python loop. It draws other pairs than ``Gossip``, and ignores weights."""
    n, eps, lr, random = len(model.x), float(model.measurement.eps), options["lr"], np.random.default_rng(0)
    count, edges = options["meetings"] or n, None if model.graph is None else pairs_of(model)

    def meetings():
        if edges is None:
            i = random.integers(n, size=count)
            return zip(i.tolist(), ((i + random.integers(1, n, count)) % n).tolist(), strict=True)
        chosen = random.integers(len(edges.i), size=count)
        return zip(edges.i[chosen].tolist(), edges.j[chosen].tolist(), strict=True)

    def on_a_line(x):
        x = x.ravel().tolist()
        for i, j in meetings():
            if abs(gap := x[j] - x[i]) <= eps:
                x[i] += lr * gap
                x[j] -= lr * gap
        return np.array(x)[:, None]

    def in_space(x):
        x = x.copy()
        for i, j in meetings():
            if math.hypot(*(gap := x[j] - x[i])) <= eps:
                x[i] += lr * gap
                x[j] -= lr * gap
        return x

    return on_a_line if model.x.numel() == n else in_space
