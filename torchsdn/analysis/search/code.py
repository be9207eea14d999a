"""A counterexample as a short program."""

import inspect
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchsdn import optim
from torchsdn.analysis.family import for_method, is_class, wanted
from torchsdn.analysis.search.sources import Definitions, UnwritableError, literal
from torchsdn.analysis.search.trials import Find, Trials
from torchsdn.lagrangian import Lagrangian
from torchsdn.parts.stored import Stored

_BUILT_IN = ("Distance", "Product", "Quadratic", "Conflicting", "Fixed", "Continuous", "Augmented")


def program(trials: Trials, find: Find) -> str:
    """Built-in parts are written out. Anything else is called through the user's function, whose source comes along."""
    model, optimizer = trials.build(find.case)
    x0, parameters = trials.space.unpack(find.case)
    own = Definitions()

    def called(role: str, first: str, **more: str) -> str:
        function = getattr(trials, role)
        offered = {name: _tensor(value) for name, value in parameters.items()} | more
        values = wanted(function, for_method(function, trials.family, offered) if role == "method" else offered)
        return f"{own.name_of(function, role)}({', '.join([first, *(f'{k}={v}' for k, v in values.items())])})"

    # Only built-in parts are sure to take a single run in its plain shape.
    plain = trials.candidate is None
    try:
        lines = [f"x0 = {numbers(x0[0].squeeze(1) if plain else x0)}", f"model = {_model(model, plain)}"]
    except UnwritableError:
        plain, lines = False, [f"x0 = {_tensor(x0)}", f"model = {called('family', 'x0')}"]
    try:
        lines.append(f"optimizer = {_optimizer(optimizer)}")
    except UnwritableError:
        lines.append(f"optimizer = {called('method', '[model.x]' if is_class(trials.method) else 'model')}")
    lines.append(f"result = sdn.simulate(model, optimizer, steps={find.step})")
    if trials.candidate is None:
        lines.append(f"before, after = result.lyapunov[-2:{'' if plain else ', 0'}].tolist()")
    elif wanted(trials.candidate, {"model": None}):
        lines += ["values = []", "for x in result.states[-2:]:", "    model.x.data.copy_(x)"]
        lines += [f"    values.append({called('candidate', 'x', model='model')}.item())", "before, after = values"]
    else:
        lines.append(f"before, after = ({called('candidate', 'x')}.item() for x in result.states[-2:])")
    body = "\n".join(
        [
            *own.blocks,
            *lines,
            'print(before, "->", after)',
            *["print(result.certificate.reason)"] * trials.tests_promise,
        ]
    )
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
    if type(model) is not Lagrangian or model.x.dtype != torch.float64:
        raise UnwritableError
    names = {"Logistic": "Transfer.logistic", "Exponential": "Transfer.exponential"}
    written = []
    for role in ("measurement", "potential", "dual"):
        part = getattr(model, role)
        name = type(part).__name__
        if part is not None and not type(part).__module__.startswith("torchsdn."):
            raise UnwritableError
        if part is None or name == "Aligned":
            continue
        if name not in (*_BUILT_IN, *names) or getattr(part, "q", None) is not None:
            raise UnwritableError
        settings = {key: value for key in part.least_settings if (value := getattr(part, key)) is not None}
        if isinstance(part, Stored):
            settings |= {"init": part.init.squeeze(), "bound": torch.tensor(part.bound, dtype=torch.float64)}
        for key, value in settings.items():
            if value.numel() == 1 or key == "eps":
                settings[key] = value.squeeze()
            elif key == "center" and plain:
                settings[key] = value.expand_as(model.x)[0].squeeze(1)
        arguments = ", ".join(f"{key}={numbers(value)}" for key, value in settings.items())
        written.append(f"{'dual=' * (role == 'dual')}sdn.{names.get(name, name)}({arguments})")
    if (graph := model.graph) is not None:
        if graph.self_weight is not None:
            raise UnwritableError
        lists = ", ".join(numbers(values) for values in (graph.i, graph.j, graph.weight) if values is not None)
        written.append(f"graph=sdn.Graph({lists}{', directed=True' * graph.directed})")
    if (change := model.evaluator().change) is not None:
        if not change.is_log:
            raise UnwritableError
        written.append("transform='log'")
    return f"sdn.Lagrangian(x0, {', '.join(written)})"


def _optimizer(optimizer: Any) -> str:
    kind = type(optimizer)
    homes = [
        home for home, module in (("sdn", optim), ("torch", torch.optim)) if vars(module).get(kind.__name__) is kind
    ]
    if not homes or len(optimizer.param_groups) > 1:
        raise UnwritableError
    arguments = ["model" if homes[0] == "sdn" else "[model.x]"]
    for name, parameter in list(inspect.signature(kind).parameters.items())[1:]:
        value = optimizer.param_groups[0].get(name, parameter.default)
        if isinstance(value, Tensor) or value != parameter.default:
            arguments.append(f"{name}={numbers(value) if isinstance(value, Tensor) else literal(value)}")
    return f"{homes[0]}.optim.{kind.__name__}({', '.join(arguments)})"
