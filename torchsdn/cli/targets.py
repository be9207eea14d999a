"""Calling what a ``_target_`` names, with errors that name the key."""

import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

import torchsdn
from torchsdn import _checks
from torchsdn.cli.mistakes import suggestion

_HYDRA_KEYS = ("_target_", "_partial_", "_convert_", "_recursive_", "_args_")


@contextmanager
def importable(folders: Sequence[str]) -> Iterator[None]:
    """Let targets name modules in these folders. They come last, so they shadow no installed package."""
    added = [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    sys.path += added
    try:
        yield
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]


def call(node: Any, key: str, scene: Any, *given: Any, **ready: Any) -> Any:
    """Call the node's target with ``given``, the node's own arguments, and ``ready`` in place of those of its name.

    A target that has a parameter ``scene`` gets the run's start, graph and random streams through it.
    """
    if not isinstance(node, dict) or not isinstance(node.get("_target_"), str):
        raise ValueError(f"{key} needs a _target_ that names a class or a function, got {_checks.brief(node)}")
    target = _locate(node["_target_"], key)
    arguments = {
        name: value_of(value, f"{key}.{name}", scene)
        for name, value in node.items()
        if name not in _HYDRA_KEYS and name not in ready
    } | ready
    given = (*given, *value_of(node.get("_args_", []), key, scene))
    if node.get("_partial_") and not given:
        # The function itself keeps its attributes, such as m.
        return _with_arguments(target.func, arguments) if arguments else target.func
    _check_names(target.func, key, scene, arguments)
    try:
        return target(*given, **arguments)
    except (ValueError, TypeError) as error:
        if isinstance(error, ValueError) and (key in str(error) or key in ("init", "graph")):
            raise
        cause = f"{key}: {error}"
        if isinstance(error, TypeError):
            cause += f" (in the call of {node['_target_']} with {_checks.brief(arguments)})"
        raise ValueError(cause) from error


def value_of(node: Any, key: str, scene: Any) -> Any:
    if isinstance(node, list):
        return [value_of(item, key, scene) for item in node]
    if not isinstance(node, dict):
        return node
    if "_target_" in node:
        return call(node, key, scene)
    return {name: value_of(item, f"{key}.{name}", scene) for name, item in node.items()}


def _locate(name: str, key: str) -> Any:
    try:
        # Through Hydra, which refuses targets such as os.remove.
        return instantiate({"_target_": name, "_partial_": True})
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        own = [f"torchsdn.{part}" for part in torchsdn.__all__] + [
            f"torchsdn.optim.{m}" for m in torchsdn.optim.__all__
        ]
        near = suggestion(name, own) if name.startswith("torchsdn.") else ""
        hint = near or " Keep your own modules in the folder of --config-dir, or in the working directory."
        raise ValueError(f"{key}._target_: cannot load {name}: {str(cause).splitlines()[0]}.{hint}") from error


def _with_arguments(function: Callable[..., Any], arguments: dict[str, Any]) -> Callable[..., Any]:
    def bound(*states: Any) -> Any:
        return function(*states, **arguments)

    bound.__dict__.update(vars(function))
    return bound


def _check_names(function: Any, key: str, scene: Any, arguments: dict[str, Any]) -> None:
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return
    names = [name for name in parameters if name not in ("scene", "params", "x0")]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in arguments.keys() - names:
            takes = ", ".join(names) or "no options"
            raise ValueError(
                f"there is no key {key}.{name}.{suggestion(name, names)} {function.__name__} takes {takes}."
            )
    if "scene" in parameters:
        arguments["scene"] = scene
