"""A composed configuration as plain values, with its top-level keys checked."""

import copy
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf, open_dict

from torchsdn import _checks
from torchsdn.cli.mistakes import suggestion
from torchsdn.engines.select import ENGINES

Settings = dict[str, Any]

#: The keys that may differ when a run is taken up again.
CHANGEABLE = ("steps", "device", "threads", "checkpoint_seconds", "animate", "progress")
_WHOLE_NUMBERS = {"n": 1, "d": 1, "runs": 1, "steps": 0, "seed": 0, "threads": 1, "record": 0}
_NUMBERS = ("tol", "checkpoint_seconds", "record_bytes")
_MAY_BE_NULL = ("n", "d", "runs", "tol", "threads", "progress", "reference", "out", "resume", "eps")
_NODES = ("model", "method", "init", "graph")
# Each variant's keys and their defaults. A bare value, as in noise=0.01, is for the first.
_VARIANTS: dict[str, Settings] = {
    "noise": {"scale": 0.0, "distribution": "normal"},
    "stubborn": {"fraction": None, "agents": None},
    "asynchronous": {"size": None, "order": "random"},
}
_KEYS = [*CHANGEABLE, *_WHOLE_NUMBERS, *_NUMBERS, *_MAY_BE_NULL, *_NODES, *_VARIANTS, "dtype", "engine", "tuning"]


def settings_of(config: DictConfig) -> Settings:
    config = copy.deepcopy(config)
    with open_dict(config):
        text = str({key: value for key, value in config.items_ex(resolve=False) if key != "hydra"})
        for key in map(str, config):
            if key not in [*_KEYS, "hydra"] and f"${{{key}" not in text:
                raise ValueError(f"nothing reads the key {key}.{suggestion(key, _KEYS)}")
        if missing := [key for key in _KEYS if key not in config]:
            raise ValueError(f"{missing[0]} is needed, and cannot be removed or left out")
        # In place, so that whatever refers to a key gets the checked value.
        for key in dict.fromkeys(_KEYS):
            if key not in (*_NODES, "tuning"):
                config[key] = checked(key, _plain(config[key]))
        config.eps = _for_each_run(_plain(config.eps), config.runs or 1)
    return {str(key): _plain(config[key]) for key in config if key not in ("hydra", "tuning")}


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
    if key in ("animate", "progress"):
        return _checks.flag(key, value)
    if key in ("dtype", "engine"):
        return _checks.choice(key, value, ["float64", "float32"] if key == "dtype" else ["auto", *ENGINES])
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
