"""``torchsdn search model=heterogeneous_hk``."""

import inspect
from functools import lru_cache
from typing import Any

from omegaconf import DictConfig, OmegaConf
from torch import Tensor
from torch.optim import Optimizer

from torchsdn.analysis.search.find import find_counterexample
from torchsdn.cli.build import build
from torchsdn.cli.commands._configs import INTERRUPTED, composing, parser_for, settings_with
from torchsdn.cli.scene import Scene
from torchsdn.cli.targets import call
from torchsdn.lagrangian import Lagrangian


def main(argv: list[str]) -> int:
    parser = parser_for(
        "search",
        "Search for a step on which the Lyapunov value rises. States range from init.low to init.high, and any key "
        "may be given a range as 'key=interval(low,high)'. Unless they are given, n ranges from 2 to 40, eps over "
        "half the range of the states, and steps is 8.",
        "model=complement_hk init.high=100",
    )
    parser.add_argument("--starts", type=int, default=200_000, help="how many starts to try (default: %(default)s)")
    flags, rest = parser.parse_known_args(argv)
    with composing(rest) as composer:
        typed: dict[str, Any] = composer.typed()
        ranges = {key: (o.value().start, o.value().end) for key, o in typed.items() if o.is_interval_sweep()}
        if listed := [o.input_line for key, o in typed.items() if o.is_sweep_override() and key not in ranges]:
            raise ValueError(f"{listed[0]} has several values; give one, or a range as 'key=interval(low,high)'")
        lines = [
            f"{o.get_key_element()}={ranges[k][1]}" if k in ranges else str(o.input_line) for k, o in typed.items()
        ]
        config = composer.compose(lines)
        settings = settings_with(config, {})
        model, _, variants, _, scene = build(settings)
        if variants:
            remedy = "; drift=null leaves the drift out" * any(variant.drifts for variant in variants)
            raise ValueError(f"the search takes no noise, drift, stubborn or asynchronous agents{remedy}")
        if "low" not in settings["init"]:
            raise ValueError("the search draws its own starts, from init.low to init.high, so it needs init=uniform")
        low, high = settings["init"]["low"], settings["init"]["high"]
        fewest = 1 + (model.dual.count or 1)
        sizes = ranges.pop("n", scene.n if "n" in typed or scene.graph is not None else (fewest, 38 + fewest))
        if "eps" not in typed and "${eps}" in OmegaConf.to_yaml(config.model):
            ranges["eps"] = (0, (high - low) / 2)
        per_agent = {}
        if _has_own_bounds(model) and not isinstance(settings["eps"], list):
            least = settings["model"]["measurement"]["eps"].get("low", 0)
            per_agent["eps"] = ranges.pop("eps", (least, settings["eps"]))
        family = _Family(config, scene, list(ranges), list(per_agent))
        result = find_counterexample(
            family,
            family.optimizer,
            x0=(low, high),
            shared=dict(zip(family.keys, ranges.values(), strict=True)),
            per_agent=per_agent,
            n=sizes,
            d=scene.d,
            steps=settings["steps"] if "steps" in typed else 8,
            starts=flags.starts,
            seed=settings["seed"],
            progress=settings["progress"],
        )
    print(result)
    return INTERRUPTED if result.status == "stopped" else 0


def _has_own_bounds(model: Lagrangian) -> bool:
    bounds = model.evaluator().problem().bounds
    return bounds is not None and bounds.shape[1] > 1


class _Family:
    """The configured model and method, around the ensembles of the search."""

    def __init__(self, config: DictConfig, scene: Scene, shared: list[str], per_agent: list[str]) -> None:
        self._first = self._scene = scene
        self.keys = [key.replace(".", "_") for key in shared]
        self._settings = lru_cache(8)(lambda *values: settings_with(config, dict(zip(shared, values, strict=True))))
        names, kind = ["x0", *self.keys, *per_agent], inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, x0: Tensor, **parameters: Any) -> Lagrangian:
        settings, first = self._settings(*map(parameters.pop, self.keys)), self._first
        runs, n, d = x0.shape
        scene = self._scene = Scene(first.seed, runs, n, d, x0, bounds=parameters.get("eps"), graph=first.graph)
        self._method = dict(settings["method"])
        options = {} if first.graph is None else {"graph": first.graph}
        if (dual := self._method.pop("dual", None)) is not None:
            options["dual"] = call(dual, "method.dual", scene)
        scene.model = call(settings["model"], "model", scene, x0, **options)
        return scene.model

    def optimizer(self, model: Lagrangian) -> Optimizer:
        return call(self._method, "method", self._scene, [model.x])
