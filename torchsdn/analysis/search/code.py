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
from torchsdn.parts.averaging import Averaging
from torchsdn.parts.duals import Aligned, Nearest, Stored
from torchsdn.parts.measurements import FunctionMeasurement
from torchsdn.parts.part import Part
from torchsdn.parts.spaces import Torus
from torchsdn.parts.transfer import Transfer

_BUILT_IN = ("Distance", "Product", "Quadratic", "Conflicting", "Fixed", "Continuous", "Augmented")
_MADE_BY = {"Logistic": "Transfer.logistic", "Exponential": "Transfer.exponential"}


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
        lines = [f"x0 = {numbers(x0[0].squeeze(1) if plain else x0)}", f"model = {_model(model, plain, own)}"]
    except UnwritableError:
        own = Definitions()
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


def _tensor(value: Tensor | float) -> str:
    return f"torch.tensor({numbers(value)}, dtype=torch.float64)" if isinstance(value, Tensor) else repr(value)


def _part(part: Part, model: Lagrangian, plain: bool, own: Definitions) -> str:
    def function(value: Any, role: str) -> str:
        # The user's own may hold something for each run, so only the family can make it again.
        if (getattr(value, "__module__", None) or "").partition(".")[0] not in ("torchsdn", "torch"):
            raise UnwritableError
        return own.name_of(value, role)

    name = type(part).__name__
    if not type(part).__module__.startswith("torchsdn."):
        raise UnwritableError
    if isinstance(part, FunctionMeasurement):
        return function(part.function, "g")
    if isinstance(part, Averaging):
        along = "" if part.coordinates is None else f", coordinates={list(part.coordinates)}"
        return f"sdn.Averaging({_part(part.g, model, plain, own)}{along})"
    if isinstance(part, Nearest):
        return f"sdn.Nearest({part.k})"
    if type(part) is Transfer:
        integral = "None" if part.integral is None else function(part.integral, "integral")
        return f"sdn.Transfer({function(part.phi, 'phi')}, {integral}, decreasing={part.decreasing})"
    if name not in (*_BUILT_IN, *_MADE_BY) or getattr(part, "q", None) is not None:
        raise UnwritableError
    settings = {key: value for key in part.least_settings if (value := getattr(part, key)) is not None}
    if isinstance(part, Stored):
        settings |= {"init": part.init.squeeze(), "bound": torch.tensor(part.bound, dtype=torch.float64)}
    for key, value in settings.items():
        if key != "pair_eps" and (value.numel() == 1 or key == "eps"):
            settings[key] = value.squeeze()
        elif key == "center" and plain:
            settings[key] = value.expand_as(model.x)[0].squeeze(1)
    return f"sdn.{_MADE_BY.get(name, name)}({', '.join(f'{key}={numbers(value)}' for key, value in settings.items())})"


def _model(model: Lagrangian, plain: bool, own: Definitions) -> str:
    if type(model) is not Lagrangian or model.x.dtype != torch.float64:
        raise UnwritableError
    written = [
        "dual=" * (part is model.dual) + _part(part, model, plain, own)
        for part in (model.measurement, model.potential, model.dual)
        if part is not None and type(part) is not Aligned
    ]
    if model.mass is not None:
        written.append(f"mass={numbers(model.mass.reshape(-1))}")
    if isinstance(space := model.space, Torus):
        written.append(f"space=sdn.Torus({numbers(torch.tensor(space.period, dtype=torch.float64))})")
    elif space is not None:
        written.append("space=sdn.Sphere()")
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


def _optimizer(optimizer: torch.optim.Optimizer) -> str:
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
