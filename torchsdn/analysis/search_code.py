"""A counterexample as a short program."""

import ast
import inspect
import linecache
import textwrap
from collections.abc import Callable
from itertools import groupby
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchsdn import optim
from torchsdn.analysis.family import wanted
from torchsdn.analysis.search_trials import Find, Trials
from torchsdn.lagrangian import Lagrangian


class _Unwritable(Exception):
    pass


def program(trials: Trials, find: Find) -> str:
    """Built-in parts are written out. Anything else is called through the user's function, whose source comes along."""
    model, optimizer = trials.build(find.case)
    x0, parameters = trials.space.unpack(find.case)
    own = _Definitions()

    def called(role: str, first: str, **more: str) -> str:
        function = getattr(trials, role)
        values = wanted(function, {**{name: _tensor(value) for name, value in parameters.items()}, **more})
        return f"{own.name_of(function, role)}({', '.join([first, *(f'{k}={v}' for k, v in values.items())])})"

    # Only built-in parts are sure to take a single run in its plain shape.
    plain = trials.candidate is None
    try:
        lines = [f"x0 = {numbers(x0[0].squeeze(1) if plain else x0)}", f"model = {_model(model, plain)}"]
    except _Unwritable:
        plain, lines = False, [f"x0 = {_tensor(x0)}", f"model = {called('family', 'x0')}"]
    try:
        lines.append(f"optimizer = {_optimizer(optimizer)}")
    except _Unwritable:
        is_class = isinstance(getattr(trials.method, "func", trials.method), type)
        lines.append(f"optimizer = {called('method', '[model.x]' if is_class else 'model')}")
    lines.append(f"result = sdn.simulate(model, optimizer, steps={find.step})")
    if trials.candidate is None:
        lines.append(f"before, after = result.lyapunov[-2:{'' if plain else ', 0'}].tolist()")
    elif wanted(trials.candidate, {"model": None}):
        lines += ["values = []", "for x in result.states[-2:]:", "    model.x.data.copy_(x)"]
        lines += [f"    values.append({called('candidate', 'x', model='model')}.item())", "before, after = values"]
    else:
        lines.append(f"before, after = ({called('candidate', 'x')}.item() for x in result.states[-2:])")
    body = "\n".join([*own.blocks, *lines, 'print(before, "->", after)'])
    return "\n".join([*["import torch"] * ("torch." in body), "import torchsdn as sdn", body])


def numbers(values: Any) -> str:
    """A literal, with whole numbers bare and long repeats multiplied."""
    values = values.tolist() if isinstance(values, Tensor) else values
    if not isinstance(values, list):
        return repr(values).removesuffix(".0") if abs(values) != float("inf") else f"float('{values}')"
    repeats = [(text, len(list(equal))) for text, equal in groupby(map(numbers, values))]
    short = " + ".join(f"[{text}]" + f" * {count}" * (count > 1) for text, count in repeats)
    return min(f"[{', '.join(map(numbers, values))}]", short, key=len)


def _tensor(value: Any) -> str:
    return f"torch.tensor({numbers(value)}, dtype=torch.float64)" if isinstance(value, Tensor) else repr(value)


def _model(model: Lagrangian, plain: bool) -> str:
    if type(model) is not Lagrangian or model.graph is not None or model._change is not None:
        raise _Unwritable
    if model.x.dtype != torch.float64:
        raise _Unwritable
    names = {"Logistic": "Transfer.logistic", "Exponential": "Transfer.exponential"}
    written = []
    for role in ("measurement", "potential", "dual"):
        part = getattr(model, role)
        name = type(part).__name__
        if part is not None and not type(part).__module__.startswith("torchsdn."):
            raise _Unwritable
        if part is None or name == "Aligned":
            continue
        if name not in ("Distance", "Product", "Quadratic", "Conflicting", "Fixed", *names):
            raise _Unwritable
        settings = {key: value for key in part._settings if (value := getattr(part, key)) is not None}
        for key, value in settings.items():
            if value.numel() == 1 or key == "eps":
                settings[key] = value.squeeze()
            elif key == "center" and plain:
                settings[key] = value.expand_as(model.x)[0].squeeze(1)
        arguments = ", ".join(f"{key}={numbers(value)}" for key, value in settings.items())
        written.append(f"{'dual=' * (role == 'dual')}sdn.{names.get(name, name)}({arguments})")
    return f"sdn.Lagrangian(x0, {', '.join(written)})"


def _optimizer(optimizer: Any) -> str:
    kind = type(optimizer)
    homes = [
        home for home, module in (("sdn", optim), ("torch", torch.optim)) if vars(module).get(kind.__name__) is kind
    ]
    if not homes or len(optimizer.param_groups) > 1:
        raise _Unwritable
    arguments = ["model" if homes[0] == "sdn" else "[model.x]"]
    for name, parameter in list(inspect.signature(kind).parameters.items())[1:]:
        value = optimizer.param_groups[0].get(name, parameter.default)
        if isinstance(value, Tensor) or value != parameter.default:
            arguments.append(f"{name}={numbers(value) if isinstance(value, Tensor) else _literal(value)}")
    return f"{homes[0]}.optim.{kind.__name__}({', '.join(arguments)})"


def _literal(value: Any) -> str:
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        raise _Unwritable from None
    return repr(value)


class _Definitions:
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
        except (_Unwritable, OSError, TypeError, SyntaxError):
            block = f"# Define {name} here, as it was in the search: its source is not available."
        self.blocks.append(block)

    def _source(self, name: str, value: Any) -> str:
        if isinstance(value, ModuleType):
            return f"import {value.__name__}" + f" as {name}" * (name != value.__name__)
        if isinstance(value, Tensor):
            return f"{name} = torch.tensor({numbers(value)}, dtype={value.dtype})"
        if not (inspect.isroutine(value) or inspect.isclass(value)):
            return f"{name} = {_literal(value)}"
        if (value.__module__ or "").partition(".")[0] in ("torch", "torchsdn", "math", "numpy", "fractions"):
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
            return f"{name} = {source}"
        return source + f"{name} = {value.__name__}" * (name != value.__name__)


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
        raise _Unwritable
    return found.pop()
