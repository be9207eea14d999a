"""From the key ``watch`` to functions of the state."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torchsdn import _checks
from torchsdn.cli.mistakes import suggestion
from torchsdn.cli.scene import Scene
from torchsdn.cli.targets import call
from torchsdn.lagrangian import Lagrangian
from torchsdn.run.observables import BUILT_IN


def watched(entries: list[Any], model: Lagrangian, scene: Scene) -> dict[str, Callable[[Tensor], Any]]:
    """An entry is a built-in name, a function's dotted path, or a node with a ``_target_`` and perhaps a ``name``."""
    functions: dict[str, Callable[[Tensor], Any]] = {}
    for entry in entries:
        name, function = _built_in(entry, model) if isinstance(entry, str) and "." not in entry else _own(entry, scene)
        if name in functions:
            raise ValueError(
                f"watch has {name} twice; give one of them another name, as in {{name: mine, _target_: ...}}"
            )
        functions[name] = function
    return functions


def _built_in(name: str, model: Lagrangian) -> tuple[str, Callable[[Tensor], Any]]:
    if name not in BUILT_IN:
        raise ValueError(
            f"watch has no measure {name}.{suggestion(name, list(BUILT_IN))} It takes {', '.join(BUILT_IN)}, or a "
            "function of your own by its _target_."
        )
    return name, partial(_of_model, BUILT_IN[name], model)


def _of_model(function: Callable[..., Tensor], model: Lagrangian, x: Tensor) -> Tensor:
    return function(x, model.mass, model.evaluator().space)


def _own(entry: Any, scene: Scene) -> tuple[str, Callable[[Tensor], Any]]:
    node = {"_target_": entry} if isinstance(entry, str) else entry
    if not isinstance(node, dict) or not isinstance(target := node.get("_target_"), str):
        raise ValueError(f"an entry of watch must be a name or have a _target_, got {_checks.brief(entry)}")
    node = dict(node)
    name = str(node.pop("name", target.rpartition(".")[2]))
    # A class is built from the node's arguments, and a function gets them after the state.
    is_class = isinstance(call({"_target_": target, "_partial_": True}, f"watch.{name}", scene), type)
    return name, call({"_partial_": not is_class, **node}, f"watch.{name}", scene)
