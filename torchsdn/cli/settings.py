"""A composed configuration as plain values, with its top-level keys checked."""

import copy
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from torchsdn import _checks
from torchsdn.cli.mistakes import suggestion
from torchsdn.engines.select import ENGINES
from torchsdn.io.outcomes import OBJECTIVES

Settings = dict[str, Any]

#: The keys that may differ when a run is taken up again.
CHANGEABLE = ("steps", "device", "threads", "checkpoint_seconds", "animate", "progress")
#: The keys of a sweep as a whole, which are no part of a run's settings.
SWEEP_KEYS = ("named", "gather", "objective")
#: The keys that only the command has a use for.
COMMAND_KEYS = ("out", "resume", "threads", "checkpoint_seconds", "animate")
_WHOLE_NUMBERS = {"n": 1, "d": 1, "runs": 1, "steps": 0, "seed": 0, "threads": 1, "record": 0}
_NUMBERS = ("tol", "cluster_tol", "checkpoint_seconds", "record_bytes")
_MAY_BE_NULL = ("n", "d", "runs", "tol", "cluster_tol", "threads", "progress", "reference", "out", "resume", "eps")
_NODES = ("model", "method", "init", "graph")
# Each variant's keys and their defaults. A bare value, as in noise=0.01, is for the first.
_VARIANTS: dict[str, Settings] = {
    "noise": {"scale": 0.0, "distribution": "normal"},
    "stubborn": {"fraction": None, "agents": None},
    "asynchronous": {"size": None, "order": "random"},
}


@cache
def _packaged(name: str) -> Any:
    return OmegaConf.to_container(OmegaConf.create(files("torchsdn.conf").joinpath(name).read_text("utf-8")))


def defaults() -> Settings:
    """Every key of conf/torchsdn.yaml, and each group's default choice, unresolved."""
    keys = dict(_packaged("torchsdn.yaml"))
    choices = {group: name for entry in keys.pop("defaults") if entry != "_self_" for group, name in entry.items()}
    return copy.deepcopy({**keys, **{group: _packaged(f"{group}/{choices[group]}.yaml") for group in _NODES}})


def run_keys() -> list[str]:
    return [key for key in defaults() if key not in ("tuning", *SWEEP_KEYS)]


def completed(saved: Settings) -> Settings:
    """Stored settings, with the default of each key that was added after they were stored."""
    known = defaults()
    return {**saved, **{key: known[key] for key in run_keys() if key not in saved}}


def settings_of(config: DictConfig) -> Settings:
    """The command's settings. Any other key is a mistake, unless something refers to it."""
    known = [*defaults(), "hydra"]
    text = str({key: value for key, value in config.items_ex(resolve=False) if key != "hydra"})
    own = [str(key) for key in config if key not in known]
    for key in own:
        if f"${{{key}" not in text:
            raise ValueError(f"nothing reads the key {key}.{suggestion(key, known)}")
    typed: Any = OmegaConf.to_container(config.hydra.overrides.task) if "hydra" in config else []
    for line in typed:
        if line.startswith("~") and (key := line[1:].partition("=")[0]) in known:
            raise ValueError(f"{key} is needed, and cannot be removed")
    return resolved(config, run_keys(), unchecked=own)


def resolved(
    config: DictConfig, keys: Iterable[str], *, unchecked: Iterable[str] = (), given: Settings | None = None
) -> Settings:
    """The values of ``keys``. One that ``config`` lacks has its default, and ``given`` overrides both."""
    config, keys = copy.deepcopy(config), list(keys)
    with read_write(config), open_dict(config):
        # A list, since a DictConfig does not "contain" a key whose value is ???.
        present = list(config)
        for key, value in [*(item for item in defaults().items() if item[0] not in present), *(given or {}).items()]:
            config[key] = value
        # In place, so that whatever refers to a key gets the checked value.
        for key in keys:
            if key not in _NODES:
                config[key] = checked(key, _plain(config[key]))
        if "eps" in keys:
            config.eps = _for_each_run(_plain(config.eps), config.runs or 1)
    return {key: _plain(config[key]) for key in [*keys, *unchecked]}


def _plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True, throw_on_missing=True) if OmegaConf.is_config(value) else value


def checked(key: str, value: Any) -> Any:
    if value is None and key in _MAY_BE_NULL:
        return None
    if key in _WHOLE_NUMBERS:
        return _checks.integer(key, value, least=_WHOLE_NUMBERS[key])
    if key in _NUMBERS or (key == "eps" and not isinstance(value, list)):
        return _checks.number(key, value, least=0)
    if key == "eps":
        return _checks.floats(key, value, least=0).tolist()
    if key in ("animate", "progress", "named", "gather", "stop_early"):
        return _checks.flag(key, value)
    if key in ("dtype", "engine"):
        return _checks.choice(key, value, ["float64", "float32"] if key == "dtype" else ["auto", *ENGINES])
    if key == "objective":
        for name in value if isinstance(value, list) and value else [value]:
            _checks.choice(key, name, OBJECTIVES)
        return value
    if key == "watch":
        return value if isinstance(value, list) else [] if value is None else [value]
    if key == "drift":
        if value is not None and not isinstance(value, dict):
            raise ValueError(f"drift needs a _target_ that gives a function of the state, got {_checks.brief(value)}")
        return value
    if key in _VARIANTS:
        return _variant(key, value)
    if not isinstance(value, str) or not value:
        right = "cpu, cuda or cuda:N" if key == "device" else "a path"
        raise ValueError(f"{key} must be {right}, got {_checks.brief(value)}")
    return value


def _variant(key: str, value: Any) -> Settings:
    defaults = _VARIANTS[key]
    if not isinstance(value, dict):
        value = {} if value is None else {"agents" if isinstance(value, list) else next(iter(defaults)): value}
    for option in value:
        _checks.choice(f"an option of {key}", option, defaults)
    return {**defaults, **value}


def _for_each_run(eps: Any, runs: int) -> Any:
    if runs == 1 or not isinstance(eps, list) or (eps and isinstance(eps[0], list)):
        return eps
    if len(eps) != runs:
        raise ValueError(f"eps has {len(eps)} values, but runs={runs} needs one number, or one for each run")
    return [[bound] for bound in eps]


def device_of(name: str) -> torch.device:
    """Checked where the job runs, which on a cluster is not where it was launched."""
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be cpu, cuda or cuda:N, got {name!r}")
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(f"device={name} is not available: torch sees {count} CUDA devices here; use device=cpu")
    return device
