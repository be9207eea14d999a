"""The source of the user's own functions, for a program that must stand alone."""

import ast
import inspect
import linecache
import textwrap
from collections.abc import Callable
from types import ModuleType
from typing import Any

from torch import Tensor


class UnwritableError(Exception):
    """There is no code for this object."""


def literal(value: Any) -> str:
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        raise UnwritableError from None
    return repr(value)


class Definitions:
    """The source of the user's functions, after that of whatever they use."""

    def __init__(self) -> None:
        self.blocks: list[str] = []
        self._names = {"sdn", "torch"}

    def name_of(self, function: Callable[..., Any], role: str) -> str:
        name = getattr(function, "__name__", "")
        name = name if name.isidentifier() else role
        self._define(name, function)
        return name

    def _define(self, name: str, value: Any) -> None:
        if name in self._names:
            return
        self._names.add(name)
        try:
            block = self._source(name, value)
        except (UnwritableError, OSError, TypeError, SyntaxError):
            block = f"# Define {name} here, as it was in the search: its source is not available."
        self.blocks.append(block)

    def _source(self, name: str, value: Any) -> str:
        if isinstance(value, ModuleType):
            return f"import {value.__name__}" + f" as {name}" * (name != value.__name__)
        if isinstance(value, Tensor):
            return f"{name} = torch.tensor({literal(value.tolist())}, dtype={value.dtype})"
        if not (inspect.isroutine(value) or inspect.isclass(value)):
            return f"{name} = {literal(value)}"
        importable = "<locals>" not in value.__qualname__
        if importable and (value.__module__ or "").partition(".")[0] in (
            "torch",
            "torchsdn",
            "math",
            "numpy",
            "fractions",
        ):
            home = "torchsdn" if value.__module__.startswith("torchsdn.") else value.__module__
            home += ".optim" * value.__module__.startswith("torchsdn.optim")
            return f"from {home} import {value.__name__}" + f" as {name}" * (name != value.__name__)
        source = _lambda(value) if value.__name__ == "<lambda>" else textwrap.dedent(inspect.getsource(value))
        scope: dict[str, Any] = {}
        for function in filter(inspect.isfunction, vars(value).values() if inspect.isclass(value) else [value]):
            scope |= {**function.__globals__, **inspect.getclosurevars(function).nonlocals}
        nodes = list(ast.walk(ast.parse(source)))
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        for node in nodes:
            if isinstance(node, ast.Name) and node.id in scope and node.id not in local:
                self._define(node.id, scope[node.id])
        if value.__name__ == "<lambda>":
            lines = [f"{name} = {source}"]
        else:
            lines = [source, *[f"{name} = {value.__name__}"] * (name != value.__name__)]
        # What a function declares, such as m, is no part of its source.
        declared = {} if inspect.isclass(value) else vars(value)
        lines += [f"{name}.{key} = {literal(declared[key])}" for key in ("m", "symmetric", "convex") if key in declared]
        return "\n".join(lines)


def _lambda(function: Any) -> str:
    code = function.__code__
    names = list(code.co_varnames[: code.co_argcount])
    found = {
        ast.unparse(node)
        for node in ast.walk(ast.parse("".join(linecache.getlines(code.co_filename))))
        if isinstance(node, ast.Lambda)
        and node.lineno == code.co_firstlineno
        and [argument.arg for argument in node.args.args] == names
    }
    if len(found) != 1:
        raise UnwritableError
    return found.pop()
