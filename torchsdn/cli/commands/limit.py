"""``torchsdn limit model=heterogeneous_hk n=1000``."""

import numpy as np

from torchsdn.analysis.limit.find import MOST_STEPS, find_limit
from torchsdn.analysis.limit.table import save_limit_table
from torchsdn.cli.build import build
from torchsdn.cli.commands._configs import INTERRUPTED, composing, folder_for, parser_for, settings_with

_TABLE = "limit.csv"


def main(argv: list[str]) -> int:
    parser = parser_for(
        "limit",
        f"Run until the network is proved final, solve for the limit, and write {_TABLE}. "
        f"Unless steps is given, it takes up to {MOST_STEPS:,}. tol plays no part.",
        "experiment=heterogeneous seed=1",
    )
    _, rest = parser.parse_known_args(argv)
    with composing(rest) as composer:
        if composer.flags.multirun or any(override.is_sweep_override() for override in composer.typed().values()):
            raise ValueError(
                "torchsdn limit takes one value for each key; use runs=100 for many starts, "
                "or torchsdn phase limit=true eps=0.1,0.2 for a sweep"
            )
        config = composer.compose(composer.lines)
        settings = settings_with(config, {} if "steps" in composer.typed() else {"steps": MOST_STEPS})
        folder = folder_for(config, settings, [_TABLE])
        model, optimizer, variants, _, scene = build(settings)
        options = {key: settings[key] for key in ("cluster_tol", "progress")}
        limit = find_limit(model, optimizer, settings["steps"], variants=variants, **options)
    print(limit)
    folder.mkdir(parents=True, exist_ok=True)
    save_limit_table(limit, model.x, folder / _TABLE, scene.ids)
    print(f"{'folder':<12} {folder}")
    return INTERRUPTED if "stopped" in np.ravel(limit.status) else 0
