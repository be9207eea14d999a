"""Families of models: the user's functions, called with the parameters that they name."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsdn import _checks
from torchsdn.lagrangian import Lagrangian


def wanted(function: Callable[..., Any], offered: Mapping[str, Any]) -> dict[str, Any]:
    """What the function names after its first argument. ``**kwargs`` names nothing."""
    try:
        names = list(inspect.signature(getattr(function, "forward", function)).parameters)[1:]
    except (TypeError, ValueError):
        return {}
    return {name: offered[name] for name in names if name in offered}


def call(function: Callable[..., Any], first: Any, offered: Mapping[str, Any]) -> Any:
    return function(first, **wanted(function, offered))


def check_functions(functions: Mapping[str, Any], given: Iterable[str], supplied: Iterable[str] = ()) -> None:
    """Refuse an argument that nothing fills, and a parameter that nothing takes, since it is probably mistyped."""
    given = list(given)
    offered, used = dict.fromkeys([*given, *supplied]), set()
    for role, function in functions.items():
        if not callable(function) or isinstance(function, Lagrangian):
            example = "lambda x0, eps: Lagrangian(x0, Distance(eps))" if role == "family" else "optim.BCD"
            such_as = f", such as {example}" if role in ("family", "method") else ""
            raise ValueError(f"{role} must be a function{such_as}, got {_checks.brief(function)}")
        names = wanted(function, offered)
        used |= set(names)
        try:
            inspect.signature(getattr(function, "forward", function)).bind(None, **names)
        except TypeError as error:
            raise ValueError(f"{role} cannot be called with the parameters {given}: {error}") from None
        except ValueError:
            continue
    for name in given:
        if name not in used:
            raise ValueError(f"the parameter {name!r} is not an argument of {' or '.join(functions)}")


def as_member(model: Any, x0: Tensor) -> Lagrangian:
    if not isinstance(model, Lagrangian) or model.x.shape != x0.shape:
        raise ValueError(
            f"family must return a Lagrangian of the x0 that it is given, of shape {tuple(x0.shape)}, "
            f"got {_checks.brief(model)}"
        )
    return model


def is_class(method: Any) -> bool:
    return isinstance(getattr(method, "func", method), type)


def for_method(method: Any, family: Any, offered: Mapping[str, Any]) -> dict[str, Any]:
    """A class does not get what the family takes: Adam's eps is not a bound."""
    taken = wanted(family, offered) if is_class(method) else {}
    return {name: value for name, value in offered.items() if name not in taken}


def build_optimizer(method: Any, family: Any, model: Lagrangian, offered: Mapping[str, Any]) -> Optimizer:
    """An optimizer's class gets the state, which a stock one needs; a function gets the model."""
    return call(method, [model.x] if is_class(method) else model, for_method(method, family, offered))


def interval(name: str, ends: Any) -> tuple[float, float]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise ValueError(f"{name} must be a pair (low, high), got {_checks.brief(ends)}")
    low = _checks.number(f"the low end of {name}", ends[0])
    return low, _checks.number(f"the high end of {name}", ends[1], least=low)


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(_checks.integer("seed", seed) % 2**63)


def in_lines(lines: Mapping[str, str]) -> str:
    return "\n".join(f"{label:<12} {text}" for label, text in lines.items())
