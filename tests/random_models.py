"""Random runs that some theorem covers, at every scale. No certificate may call one of them violated."""

import math
import random
from dataclasses import dataclass, field

import torch
from torch.distributions.transforms import AffineTransform, PowerTransform

import torchsdn as sdn

METHODS = ["bcd", "mirror", "quasi_newton", "subgradient", "saddle_flow", "gossip", "bcd in a space"]


@dataclass
class Case:
    about: dict
    model: sdn.Lagrangian
    optimizer: torch.optim.Optimizer
    options: dict = field(default_factory=dict)

    def run(self, steps):
        return sdn.simulate(self.model, self.optimizer, steps, **self.options)


def declared(function, **attributes):
    vars(function).update(attributes)
    return function


class Offsets(sdn.Measurement):
    """Each pair wants its own displacement, and they cannot all have it."""

    m, convex, symmetric = 1.0, True, True

    def __init__(self, offsets, eps):
        super().__init__()
        self.offsets, self.eps = offsets - offsets.transpose(0, 1), eps

    def forward(self, xi, xj, i, j):
        return ((xi - xj - self.offsets[i, j]).square().sum(-1) - self.eps**2) / 2


class Draw:
    """The parts of one model. States are ``offset + scale·u`` with u in [0, 1], so g is of the order of scale²."""

    def __init__(self, seed, method):
        self.rng, self.about = random.Random(seed), {"seed": seed, "method": method}
        self.generator = torch.Generator().manual_seed(seed)
        self.dtype = self.pick("dtype", [torch.float64, torch.float32])
        self.n, self.d = self.pick("n", [2, 3, 5, 12, 12, 30, 30, 70]), self.pick("d", [1, 1, 2, 3])
        self.runs = self.pick("runs", [(), (), (), (3,)])
        self.transform = self.pick("transform", [None, None, None, "log", "affine", "root"])
        self.scale = 10.0 ** self.pick("power", [-4, -2, -1, 0] if self.transform == "log" else range(-8, 10))
        self.offset = self.scale * self.pick("offset", [0, 0, -0.5, 1, 1e3, 1e5 if self.single else 1e9])
        if self.transform == "log":
            self.offset = self.pick("log offset", [0, 1, -5, 20])
        elif self.transform == "root":
            self.offset = min(abs(self.offset), 1e2 * self.scale) + 4 * self.scale

    @property
    def single(self):
        return self.dtype == torch.float32

    def pick(self, name, choices):
        self.about[name] = choice = self.rng.choice(list(choices))
        return choice

    def uniform(self, *shape):
        return torch.rand(shape, generator=self.generator, dtype=torch.float64)

    def places(self):
        """Where the agents are, in the units that L is evaluated in."""
        u = self.uniform(*self.runs, self.n, self.d)
        if self.transform is None and self.about["method"] != "saddle_flow" and self.rng.random() < 0.2:
            # A small group far away rounds much more coarsely than the rest.
            u[..., -2:, :] = 1e3 + u[..., -2:, :] / 10
        # A grid gives ties, and agents that have already met.
        return self.offset + self.scale * ((u * 8).round() / 8 if self.rng.random() < 0.2 else u)

    def change(self):
        own = {"affine": AffineTransform(3 * self.scale, 0.5), "root": PowerTransform(torch.tensor(0.5))}
        return own.get(self.transform, self.transform)

    def state(self, y):
        inverses = {"log": torch.exp, "affine": lambda y: (y - 3 * self.scale) * 2, "root": torch.square}
        return inverses.get(self.transform, torch.clone)(y).to(self.dtype)

    def measurement(self, convex):
        s, eps = self.scale, self.scale * self.pick("eps", [0, 0.125, 0.3, 0.7, 5])
        bounds = self.uniform(self.n, self.n) * eps

        def expanded(xi, xj):
            return ((xi * xi).sum(-1) - 2 * (xi * xj).sum(-1) + (xj * xj).sum(-1) - eps**2) / 2

        def hyperbola(xi, xj):
            return s**2 * ((1 + ((xi - xj) / s).square().sum(-1)).sqrt() - 1.01)

        def flat(xi, xj):
            return (30 * s) ** 2 * ((1 + ((xi - xj) / (30 * s)).square().sum(-1)).sqrt() - 1.0001)

        def wave(xi, xj):
            return s**2 * (0.9 - ((xi - xj) / s).cos().mean(-1))

        makers = {
            "distance": lambda: sdn.Distance(eps),
            "distance again": lambda: sdn.Distance(eps),
            "pair_eps": lambda: sdn.Distance(pair_eps=(bounds + bounds.T) / 2),
            "offsets": lambda: Offsets((self.uniform(self.n, self.n, self.d) * s).to(self.dtype), eps),
            **{g.__name__: lambda g=g: declared(g, m=1.0, convex=True) for g in (expanded, hyperbola, flat)},
        }
        if not convex:
            makers["wave"] = lambda: declared(wave, m=1.0)
            if self.transform is None:
                makers["product"] = lambda: sdn.Product(s**2 / 4)
        return makers[self.pick("g", makers)]()

    def potential(self):
        s, center = self.scale, self.places().to(self.dtype)

        def soft(x):
            return s**2 * ((1 + ((x - center) / s).square().sum(-1)).sqrt() - 1)

        def expanded(x):
            return (x * x - 2 * x * center + center * center).sum(-1) / 2

        makers = {
            "none": lambda: None,
            "none again": lambda: None,
            "quadratic": lambda: sdn.Quadratic(center, self.uniform(self.n)),
            **{f.__name__: lambda f=f: declared(f, m=1.0, convex=True) for f in (soft, expanded)},
        }
        return makers[self.pick("f", makers)]()

    def dual(self, conflicting):
        beta = self.pick("beta", [1e-3, 1, 3]) / self.scale**2
        makers = {
            "aligned": sdn.Aligned,
            "aligned again": sdn.Aligned,
            "fixed": sdn.Fixed,
            "logistic": lambda: sdn.Transfer.logistic(30 * beta),
            "smooth quadrature": lambda: sdn.Transfer(lambda g: torch.sigmoid(-30 * beta * g)),
            "kinked quadrature": lambda: sdn.Transfer(lambda g: (1 - beta * g).clamp(0, 2)),
            "jump quadrature": lambda: sdn.Transfer(lambda g: (beta * g < 0.01).to(g.dtype)),
            "integral": lambda: sdn.Transfer(
                lambda g: torch.sigmoid(-1e3 * beta * g),
                lambda g: g - torch.logaddexp(1e3 * beta * g, torch.zeros_like(g)) / (1e3 * beta),
            ),
        }
        # These overflow where g is far below zero.
        if self.about["g"] not in ("product", "expanded"):
            makers["exponential"] = lambda: sdn.Transfer.exponential(min(beta, 1 / self.scale**2))
        if conflicting:
            makers["conflicting"] = sdn.Conflicting
        return makers[self.pick("dual", makers)]()

    def graph(self):
        kind = self.pick("graph", [None, None, "plain", "weighted", "matrix"])
        weights = (self.uniform(self.n, self.n) < 0.5).triu(1).double()
        weights[0, 1] = 1
        if kind != "plain":
            weights *= self.uniform(self.n, self.n) ** 4
        self.weights = 1 - torch.eye(self.n, dtype=torch.float64) if kind is None else weights + weights.T
        if kind is None:
            return None
        return sdn.Graph.from_matrix(self.weights + self.uniform(self.n).diag(), diagonal=kind == "matrix")

    def model(self, measurement, potential, dual, graph):
        x0, mass = self.state(self.places()), self.masses()
        return sdn.Lagrangian(x0, measurement, potential, dual, graph, transform=self.change(), mass=mass)

    def masses(self):
        # Gossip's theorem has none, and the other two's step sizes and saddle points are worked out for none.
        if self.about["method"] in ("gossip", "subgradient", "saddle_flow"):
            return None
        shape = self.pick("mass", [None, None, (self.n,), (*self.runs, self.n)])
        return shape and 10 ** (self.pick("mass range", [0.5, 3]) * (self.uniform(*shape) - 0.5))


def _bcd(draw):
    model = draw.model(draw.measurement(False), draw.potential(), draw.dual(False), draw.graph())
    own = draw.pick("self_weight", [None, None, 0.5, "each"])
    if own == "each":
        own = torch.where(draw.uniform(draw.n) < 0.2, math.inf, 3 * draw.uniform(draw.n))
    variants = draw.pick("variants", [[]] * 4 + [[sdn.Stubborn([0])], [sdn.Asynchronous(2)]])
    optimizer = sdn.optim.BCD(model, lr=draw.pick("lr", [1, 1, 0.5, 1e-3]), self_weight=own)
    return model, optimizer, {"variants": variants}


def _bcd_in_a_space(draw):
    draw.transform, potential = None, None
    if draw.pick("space", ["torus", "sphere"]) == "torus":
        periods = [draw.scale, *(draw.scale * draw.rng.choice([1, 0.7, math.inf]) for _ in range(draw.d - 1))]
        space, x0 = sdn.Torus(periods), draw.places()
    else:
        draw.scale, draw.d = draw.pick("cap", [1e-3, 0.3, 1, 1]), draw.d + 1
        # Grouped round one point, or all over the sphere.
        draw.offset = -0.51 if draw.scale == 1 else 0.5
        space, x0 = sdn.Sphere(), draw.places()
        potential = draw.pick("f", [None, sdn.Quadratic(draw.places().to(draw.dtype), draw.uniform(draw.n) / 100)])
    draw.about["g"] = "distance"
    g = sdn.Distance(draw.scale * draw.pick("eps", [0, 0.125, 0.3, 0.7, 5]))
    parts = potential, draw.dual(False), draw.graph()
    model = sdn.Lagrangian(x0.to(draw.dtype), g, *parts, mass=draw.masses(), space=space)
    variants = draw.pick("variants", [[]] * 4 + [[sdn.Stubborn([0])], [sdn.Asynchronous(2)]])
    return model, sdn.optim.BCD(model, lr=draw.pick("lr", [1, 1, 0.5, 1e-3])), {"variants": variants}


def _line_search(draw):
    model = draw.model(draw.measurement(False), draw.potential(), draw.dual(True), draw.graph())
    lr = draw.pick("lr", [0.1, 1, 10])
    if draw.about["method"] == "quasi_newton":
        return model, sdn.optim.QuasiNewton(model, lr=lr, line_search=True), {}
    s, offset = draw.scale, draw.offset
    # cosh would overflow at a group far away.
    near = draw.transform is not None or model.x.max() < offset + 10 * s
    mirror = draw.pick("mirror", ["euclidean", *["cosh"] * bool(near), *["entropy"] * (offset > 0)])
    lr = lr / (offset + s) if mirror == "entropy" else lr
    if mirror == "cosh":

        def mirror(x):
            return s**2 * ((x - offset) / (4 * s + abs(offset))).cosh() * (4 + abs(offset) / s) ** 2

    return model, sdn.optim.MirrorDescent(model, lr=lr, mirror=mirror, line_search=True), {}


def _subgradient(draw):
    dual = draw.pick("dual", [sdn.Conflicting, sdn.Fixed])()
    model = draw.model(draw.measurement(True), draw.potential(), dual, draw.graph())
    rules = {
        "normalized": {"lr": draw.scale * draw.pick("lr", [1e-4, 0.1, 1])},
        "constant": {"lr": 1 / (draw.n + 1), "normalize": False, "decay": 0},
        "polyak": {"target": model.lyapunov().min().item() * 0.9},
    }
    # The inequality holds for any reference, and has the least slack for one that is close by.
    nearby = draw.pick("reference", ["start", "anywhere", "shifted"])
    reference = model.x.detach().clone() if nearby == "start" else draw.state(draw.places())
    if nearby == "shifted" and draw.transform is None:
        reference = model.x.detach() + 1e3 * draw.scale
    return model, sdn.optim.Subgradient(model, **rules[draw.pick("rule", rules)]), {"reference": reference}


def _saddle_flow(draw):
    """The saddle point is drawn first, and the potential's center is put where the forces balance there."""
    s, n = draw.scale, draw.n
    g, graph, goal = draw.measurement(True), draw.graph(), draw.state(draw.places())
    bound, q = draw.pick("bound", [1.0, 0.2]), None
    kind = draw.pick("dual", ["continuous", "q", "augmented", "fixed"])
    if kind == "q":

        def q(mu):
            return (mu + mu**3) / 2

    pairs = sdn.Lagrangian(goal, g, None, sdn.Fixed() if kind == "fixed" else sdn.Conflicting(), graph)
    y = (
        goal
        if draw.transform is None
        else (goal.log() if draw.transform == "log" else draw.change()(goal)).to(draw.dtype)
    )
    pairs.x.data = y.clone()
    pairs().backward()
    strength = 1 if kind == "fixed" else bound if q is None else q(bound)
    weight = draw.pick("weight", [1.0, 0.01])
    potential = sdn.Quadratic(y.double() + strength * pairs.x.grad.double() / weight, weight)
    mu = bound * (pairs.network().to_dense() > 0).to(draw.dtype)
    mu = mu if graph is None else mu[..., graph.i, graph.j]
    start = draw.pick("start", ["anywhere", "anywhere", "goal"])
    init = mu.clamp(max=torch.tensor(bound).to(mu).nextafter(mu.new_zeros(()))) if start == "goal" else bound / 2
    duals = {"augmented": lambda: sdn.Augmented(1 / s**2, init, bound), "fixed": sdn.Fixed}
    model = draw.model(g, potential, duals.get(kind, lambda: sdn.Continuous(init, bound, q))(), graph)
    if start == "goal":
        model.x.data = goal.clone()
    # The flow moves x, so y moves p′(x) times as fast.
    slowness = math.exp(draw.offset - 1) if draw.transform == "log" else draw.offset if draw.transform == "root" else 1
    lr = slowness / (n * (2 + 8 * draw.d)) * draw.pick("lr", [0.5, 1e-3])
    optimizer = sdn.optim.SaddleFlow(model, lr=lr, rate=1 / s**2 / slowness)
    return model, optimizer, {"reference": goal if kind == "fixed" else (goal, mu)}


def _gossip(draw):
    eps, bounds = draw.scale * draw.pick("eps", [0.125, 0.3, 5]), draw.uniform(draw.n, draw.n) * draw.scale
    g = sdn.Distance(eps) if draw.pick("one bound", [True, True, False]) else sdn.Distance(pair_eps=bounds + bounds.T)
    duals = [sdn.Aligned(), sdn.Aligned(), sdn.Conflicting(), sdn.Fixed(), sdn.Transfer.logistic(3 / draw.scale**2)]
    model = draw.model(g, None, draw.pick("dual", duals), draw.graph())
    lr, meetings = draw.pick("lr", [0.5, 0.5, 0.9, 1, 1e-3]), draw.pick("meetings", [None, None, 1, 50])
    return model, sdn.optim.Gossip(model, lr, meetings, draw.about["seed"]), {}


def random_case(seed, method):
    draw = Draw(seed, method)
    builds = {"bcd": _bcd, "subgradient": _subgradient, "saddle_flow": _saddle_flow, "gossip": _gossip}
    builds["bcd in a space"] = _bcd_in_a_space
    model, optimizer, options = builds.get(method, _line_search)(draw)
    if draw.pick("watched", [False, False, True]):
        # A hook makes simulate call model() and optimizer.step(), as a training loop would.
        optimizer.register_step_post_hook(lambda *_: None)
    return Case(draw.about, model, optimizer, {"tol": draw.pick("tol", [None, 0]), **options})
