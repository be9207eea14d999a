"""``torchsdn phase eps=0.1,0.2 n=1000 runs=50``."""

import warnings
from typing import Any

from omegaconf import OmegaConf

from torchsdn import _checks
from torchsdn.analysis.limit.find import MOST_STEPS
from torchsdn.analysis.phase.grid import checked_axes, measure_grid
from torchsdn.analysis.phase.trial import Trial
from torchsdn.cli.build import build
from torchsdn.cli.commands._configs import INTERRUPTED, composing, folder_for, parser_for, settings_with
from torchsdn.cli.composer import Composer
from torchsdn.io.atomic import atomic_write
from torchsdn.io.gather import save_rows

_TABLE, _FIGURE = "phase.csv", "phase.png"
# A table without this column is of format 1.
_FORMAT = 1
_RUNS, _BOUNDS = 50, [k / 100 for k in range(5, 31)]


def main(argv: list[str]) -> int:
    parser = parser_for(
        "phase",
        f"Sweep one or two keys over an ensemble of {_RUNS} runs, and write {_TABLE} and {_FIGURE}. "
        "If no key has several values, eps goes from 0.05 to 0.3.",
        "'eps=range(0.15,0.3,0.01)' n=100,1000 runs=200",
    )
    parser.add_argument("--cluster-tol", type=float, help="the widest gap within a cluster; the same as cluster_tol=")
    parser.add_argument("--count-unfrozen", action="store_true", help="count the clusters of runs that never froze too")
    parser.add_argument("--limit", action="store_true", help="measure proved limits; the same as limit=true")
    flags, rest = parser.parse_known_args(argv)
    limit, rest = _limit_key(rest, flags.limit)
    with composing(rest) as composer:
        axes, lines = _axes(composer)
        lines += [f"steps={MOST_STEPS}"] * (limit and "steps" not in composer.typed())
        lines += [f"cluster_tol={flags.cluster_tol}"] * (flags.cluster_tol is not None)
        config = composer.compose(lines)
        base = settings_with(config, {})
        if "eps" in axes and "${eps}" not in OmegaConf.to_yaml(config):
            warnings.warn(
                "this model does not read eps, so sweeping it changes nothing; sweep another key", stacklevel=1
            )
        folder = folder_for(config, base, [_TABLE, _FIGURE])
        refusals = []

        def trial_at(point: dict[str, Any]) -> Trial | None:
            try:
                settings = settings_with(config, point)
                model, optimizer, variants, *_ = build(settings)
            except ValueError as error:
                refusals.append(f"at {' '.join(f'{key}={value}' for key, value in point.items())}: {error}")
                return None
            options = (settings[key] for key in ("steps", "tol", "cluster_tol", "stop_early"))
            return Trial(model, optimizer, variants, *options)

        diagram = measure_grid(trial_at, axes, flags.count_unfrozen, limit, base["progress"])
    if refusals and not diagram.runs:
        raise ValueError(refusals[0])
    if refusals:
        warnings.warn(f"{len(refusals)} of the points are left out; the first is {refusals[0]}", stacklevel=1)
    print(diagram)
    if diagram.runs:
        folder.mkdir(parents=True, exist_ok=True)
        save_rows([{**row, "format": _FORMAT} for row in diagram.table()], folder / _TABLE)
        with atomic_write(folder / _FIGURE) as file:
            diagram.plot().savefig(file, format="png", dpi=120)
        print(f"{'folder':<12} {folder}")
    return INTERRUPTED if diagram.status == "stopped" else 0


def _limit_key(words: list[str], limit: bool) -> tuple[bool, list[str]]:
    """The value of ``limit=``, which is this command's key and not a run's, and the other words."""
    others = []
    for word in words:
        key, _, value = word.lstrip("+").partition("=")
        if key == "limit":
            limit = _checks.choice("limit", value.lower(), ["true", "false"]) == "true"
        else:
            others.append(word)
    return limit, others


def _axes(composer: Composer) -> tuple[dict[str, list[Any]], list[str]]:
    """The swept keys, and the overrides of the first point."""
    typed, lines = composer.typed(), []
    axes: dict[str, list[Any]] = {}
    for key, override in typed.items():
        if override.is_interval_sweep():
            raise ValueError(f"{override.input_line} has no grid; write {key}=a,b,c or '{key}=range(start,stop,step)'")
        if override.is_sweep_override():
            axes |= checked_axes({key: list(override.sweep_iterator())})
            lines.append(f"{override.get_key_element()}={axes[key][0]}")
        else:
            lines.append(str(override.input_line))
    if len(axes) > 2 or (not axes and "eps" in typed):
        raise ValueError(f"give one or two keys several values, as in eps=0.1,0.2,0.3; {len(axes)} have them")
    return axes or {"eps": _BOUNDS}, lines + [f"runs={_RUNS}"] * ("runs" not in typed)
