"""torchsdn's configs in a Hydra application of your own.

Put ``pkg://torchsdn.conf`` on its ``hydra.searchpath``, and ``torchsdn`` in its defaults list.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchsdn import _checks
from torchsdn.cli import build as building
from torchsdn.cli.mistakes import explain
from torchsdn.cli.settings import COMMAND_KEYS, Settings, resolved, run_keys
from torchsdn.lagrangian import Lagrangian
from torchsdn.result import Result
from torchsdn.simulation import simulate as simulate_model

__all__ = ["build", "simulate"]

_NOT_BUILT = "is no part of a model or an optimizer; torchsdn.config.simulate(cfg) applies it"
_OF_A_MODEL = ("n", "d", "runs", "eps", "seed", "device", "dtype", "engine", "model", "method", "init", "graph")


def build(cfg: Mapping[str, Any], x0: Any = None) -> tuple[Lagrangian, torch.optim.Optimizer]:
    """The model and the optimizer that the command would build from this configuration, which is left as it is.

    Args:
        cfg: A composed configuration with a ``model``. Any other key of torchsdn's that it lacks has its default, and
            keys of your own are ignored. Noise and the other variants belong to a run: see ``simulate``.
        x0: A start in place of ``init``, of shape (n,), (n, d) or (runs, n, d). It sets those three keys.
    """
    settings = _settings(cfg, _OF_A_MODEL, x0)
    _, model, optimizer = building.build_model(settings, x0=x0)
    options = (("noise", "scale"), ("stubborn", "fraction"), ("stubborn", "agents"), ("asynchronous", "size"))
    for variant, option in options:
        if isinstance(node := cfg.get(variant), Mapping) and node.get(option):
            warnings.warn(f"{variant}.{option} {_NOT_BUILT}", stacklevel=2)
    if cfg.get("drift") is not None:
        warnings.warn(f"drift {_NOT_BUILT}", stacklevel=2)
    return model, optimizer


def simulate(cfg: Mapping[str, Any], x0: Any = None, **options: Any) -> Result:
    """Build as ``build`` does, and run with the configuration's steps, variants and so on. It writes no file.

    ``options``, such as ``writer`` or ``callback``, go to ``torchsdn.simulate``, in place of the configuration's.
    """
    settings = _settings(cfg, [key for key in run_keys() if key not in COMMAND_KEYS], x0)
    setup = building.build(settings, x0=x0)
    configured = {"steps": settings["steps"], "progress": settings["progress"], **building.run_options(settings, setup)}
    return simulate_model(setup.model, setup.optimizer, **{**configured, **options})


def _settings(cfg: Any, keys: Iterable[str], x0: Any) -> Settings:
    if not isinstance(cfg, Mapping) or "model" not in list(cfg):
        raise ValueError(
            "cfg must be the whole configuration, with its key model; put torchsdn in your defaults list, and "
            f"pkg://torchsdn.conf on hydra.searchpath. Got {_checks.brief(cfg)}"
        )
    given: Settings = {}
    if x0 is not None:
        shape = _checks.floats("x0", x0).shape
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"x0 must have shape (n,), (n, d) or (runs, n, d), got {tuple(shape)}")
        sizes = dict(zip(("runs", "n", "d") if len(shape) == 3 else "nd", (*shape, 1), strict=False))
        given = {**sizes, "init": {}}
    try:
        return resolved(cfg if isinstance(cfg, DictConfig) else OmegaConf.create(dict(cfg)), keys, given=given)
    except OmegaConfBaseException as error:
        raise ValueError(explain(error)) from error
