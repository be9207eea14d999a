"""``torchsdn exact init=equidistant n=6 eps=0.2``."""

from collections import Counter
from fractions import Fraction
from typing import Any

import numpy as np

from torchsdn.analysis.exact import run as exact
from torchsdn.analysis.family import in_lines
from torchsdn.analysis.search.exact import decimals, obstacle
from torchsdn.cli.build import build
from torchsdn.cli.commands._configs import composing, parser_for, settings_with
from torchsdn.simulation import simulate

_CLUSTERS_SHOWN, _BITS_SHOWN = 6, 64


def main(argv: list[str]) -> int:
    parser = parser_for(
        "exact",
        "Run HK, heterogeneous HK or complement HK in rational arithmetic, and compare floats with it. "
        "Each number is taken as the decimal that it prints as, and init=equidistant is exact.",
        "init=equidistant n=6 eps=0.2",
    )
    parser.add_argument("--x0", help="the start in place of init, such as 0,1/3,1")
    parser.add_argument("--eps", help="one bound or one for each agent in place of eps, such as 1/3")
    parser.add_argument("--max-bits", type=int, default=100_000, help="the longest number (default: %(default)s)")
    flags, rest = parser.parse_known_args(argv)
    x0, eps = _fractions("--x0", flags.x0), _fractions("--eps", flags.eps)
    with composing(rest) as composer:
        settings = settings_with(composer.compose(composer.lines), {} if x0 is None else {"n": len(x0), "d": 1})
        model, optimizer, variants, *_ = build(settings)
    why = obstacle(model, optimizer)
    if why or variants or model.x.ndim == 3 or optimizer.param_groups[0]["lr"] != 1:
        raise ValueError(
            why or "exact arithmetic takes one run at lr=1, without noise, drift, stubborn agents or turns"
        )
    measurement: Any = model.measurement
    x0 = _start(settings["init"], model.x.tolist()) if x0 is None else x0
    eps = decimals(measurement.eps.reshape(-1).tolist()) if eps is None else eps
    options = {"conflicting": model.dual.side > 0, "max_bits": flags.max_bits}
    try:
        result = exact.simulate(x0, eps[0] if len(eps) == 1 else eps, settings["steps"], **options)
    except ImportError as error:
        raise ValueError(str(error)) from error

    model.x.detach().copy_(model.x.new_tensor(x0.astype(float)))
    measurement.eps = eps.astype(float)
    floats = simulate(model, optimizer, result.steps, record=0, progress=False)
    if floats.status == "stopped":
        raise KeyboardInterrupt
    gap = np.abs(floats.x.cpu().numpy() - np.array(result.x).astype(float)).max()
    sizes = Counter(tuple(np.ravel(point)) for point in result.x)
    largest = sorted(sizes.most_common(_CLUSTERS_SHOWN))
    shown = ", ".join(f"{size:,} at {_place(point)}" for point, size in largest)
    lines = {
        "run": repr(result).removeprefix("ExactResult(").removesuffix(")"),
        "clusters": f"{len(sizes):,}{'; the largest' * (len(sizes) > len(largest))}: {shown}",
        "floats": f"after as many steps, {settings['dtype']} has an agent {gap:.3g} from its exact place",
    }
    print(in_lines(lines))
    return 0


def _fractions(flag: str, text: str | None) -> Any:
    try:
        return None if text is None else np.array([Fraction(word) for word in text.strip("[]").split(",")])
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{flag} must be numbers with commas between, such as 0,0.2,1/3, got {text!r}") from None


def _start(init: dict[str, Any], states: list[Any]) -> Any:
    start = decimals(states)
    if not init["_target_"].endswith(".equidistant") or init["low"] == init["high"]:
        return start
    low, high = decimals([float(init["low"]), float(init["high"])])
    gaps = max(1, len(np.unique(start)) - 1)
    return np.vectorize(lambda x: low + (high - low) * round((x - low) / (high - low) * gaps) / gaps, [object])(start)


def _place(point: tuple[Any, ...]) -> str:
    texts = [str(x) if x.denominator.bit_length() <= _BITS_SHOWN else f"about {float(x):.12g}" for x in point]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"
