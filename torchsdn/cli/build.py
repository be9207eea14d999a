"""From settings to the objects of a run."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsdn import _checks
from torchsdn.cli.scene import Scene
from torchsdn.cli.settings import Settings, device_of
from torchsdn.cli.targets import call, value_of
from torchsdn.cli.watched import watched
from torchsdn.lagrangian import Lagrangian
from torchsdn.parts.duals import Dual, as_dual
from torchsdn.parts.graph import Graph
from torchsdn.readers.labels import check_order, row_labels
from torchsdn.run.loop import Run
from torchsdn.run.variants import Asynchronous, Drift, Noise, Stubborn, Variant


class Setup(NamedTuple):
    model: Lagrangian
    optimizer: torch.optim.Optimizer
    variants: list[Variant]
    reference: Tensor | None
    scene: Scene


def build(settings: Settings, inputs: dict[str, Any] | None = None, x0: Any = None, **model_options: Any) -> Setup:
    """``inputs`` is a ``Scene.state_dict()`` to use in place of ``init`` and ``graph``, and ``x0`` replaces ``init``.

    ``model_options``, such as ``group``, go to the model's target.
    """
    scene, model, optimizer = build_model(settings, inputs, x0, **model_options)
    reference = settings["reference"] and scene.table(settings["reference"], "reference")
    return Setup(model, optimizer, _variants(settings, scene), reference, scene)


def build_model(
    settings: Settings, inputs: dict[str, Any] | None = None, x0: Any = None, **model_options: Any
) -> tuple[Scene, Lagrangian, torch.optim.Optimizer]:
    scene = scene_of(settings, inputs, x0)
    method = dict(_node(settings, "method"))
    options = dict(model_options)
    if (dual := method.pop("dual", None)) is not None:
        options["dual"] = call(dual, "method.dual", scene)
    if scene.graph is not None:
        options["graph"] = scene.graph
    if scene.mass is not None:
        options["mass"] = scene.mass
    if settings["engine"] != "auto":
        options["engine"] = settings["engine"]
    model = scene.model = call(_node(settings, "model"), "model", scene, scene.x0, **options)
    if not isinstance(model, Lagrangian):
        raise ValueError(f"model._target_ must make a torchsdn.Lagrangian, but made {_checks.brief(model)}")
    if scene.bounds is not None and not scene.bounds_used:
        raise ValueError(
            "init.bounds gives each agent its own bound, which needs model=heterogeneous_hk or bounded_influence"
        )
    if dual is not None:
        _note_other_dual(as_dual(value_of(settings["model"].get("dual"), "model.dual", scene)), model)
    return scene, model, call(method, "method", scene, [model.x])


def run_options(settings: Settings, setup: Setup) -> dict[str, Any]:
    """The arguments that ``Run`` and ``simulate`` both take."""
    plain = {key: settings[key] for key in ("tol", "record", "record_bytes", "cluster_tol", "stop_early")}
    watch = watched(settings["watch"], setup.model, setup.scene)
    return {**plain, "watch": watch, "reference": setup.reference, "variants": setup.variants}


def build_run(
    settings: Settings, inputs: dict[str, Any] | None, progress: dict[str, Any] | None, **model_options: Any
) -> tuple[Scene, Run]:
    """``progress`` is a ``Run.state_dict()`` to carry on from."""
    setup = build(settings, inputs, **model_options)
    run = Run(setup.model, setup.optimizer, warn_when_thinning=False, **run_options(settings, setup))
    if progress is not None:
        with torch.no_grad():
            run.load_state_dict(progress)
    return setup.scene, run


def scene_of(settings: Settings, inputs: dict[str, Any] | None = None, x0: Any = None) -> Scene:
    """The start and the graph."""
    dtype, device = getattr(torch, settings["dtype"]), device_of(settings["device"])
    scene = Scene(settings["seed"], settings["runs"] or 1, settings["n"], settings["d"])
    if inputs is not None:
        scene.load_state_dict(inputs)
        scene.place(scene.x0, dtype, device)
        return scene
    init, graph = _node(settings, "init"), _node(settings, "graph")
    # A drawn start has as many agents as the graph's file.
    if scene.n is None and "path" not in init and "path" in graph:
        scene.graph = call(graph, "graph", scene)
        scene.n = scene.graph and (scene.graph.n or scene.graph.least_n)
    scene.place(call(init, "init", scene) if x0 is None else x0, dtype, device)
    scene.graph = scene.graph or call(graph, "graph", scene)
    if not isinstance(scene.graph, Graph | None):
        raise ValueError(f"graph._target_ must make a torchsdn.Graph, but made {_checks.brief(scene.graph)}")
    check_order("x0", row_labels(x0), None if scene.graph is None else scene.graph.nodes)
    return scene


def _node(settings: Settings, key: str) -> dict[str, Any]:
    if not isinstance(settings[key], dict):
        raise ValueError(f"{key} must be one of the names in torchsdn --help, got {_checks.brief(settings[key])}")
    return settings[key]


def _note_other_dual(own: Dual, model: Lagrangian) -> None:
    if not own.convex and own.stored is None:
        warnings.warn(
            f"this method puts the stored dual {type(model.dual).__name__} in place of the model's "
            f"{type(own).__name__}, so links grow where g > 0 (between agents farther apart than eps), as in "
            "complement_hk",
            stacklevel=2,
        )


def _variants(settings: Settings, scene: Scene) -> list[Variant]:
    seed, stubborn, turns = settings["seed"], settings["stubborn"], settings["asynchronous"]
    noise = Noise(**settings["noise"], seed=seed)
    variants: list[Variant] = [noise] if noise.scale else []
    if settings["drift"] is not None:
        variants.append(Drift(call(settings["drift"], "drift", scene)))
    if None not in stubborn.values():
        raise ValueError("give stubborn.fraction or stubborn.agents, not both")
    if stubborn["fraction"] is not None or stubborn["agents"] is not None:
        variants.append(Stubborn(_rows(stubborn["agents"], scene.ids), fraction=stubborn["fraction"], seed=seed))
    if turns["size"] is not None or turns["order"] != "random":
        variants.append(Asynchronous(1 if turns["size"] is None else turns["size"], order=turns["order"], seed=seed))
    return variants


def _rows(agents: Any, ids: list[str] | None) -> Any:
    if agents is None or ids is None:
        return agents
    rows = {name: row for row, name in enumerate(ids)}
    names = list(map(str, agents if isinstance(agents, list) else [agents]))
    if unknown := [name for name in names if name not in rows]:
        raise ValueError(f"stubborn.agents names {unknown[0]!r}, which is not an agent's id, such as {ids[0]!r}")
    return [rows[name] for name in names]
