"""The ``torchsdn`` command: which of its jobs the arguments ask for."""

import importlib
import signal
import sys
import textwrap

import torchsdn
from torchsdn.cli import mistakes, ranks
from torchsdn.cli.commands import COMMANDS

_HELP = """\
torchsdn: simulate agents whose network depends on their states.
  torchsdn experiment=heterogeneous    a simulation from the paper
  torchsdn experiment=methods          four methods side by side, for any model=
  torchsdn n=1e6 method.lr=0.5         any key=value; see --cfg job --resolve
  torchsdn init=file init.path=my.csv init.columns=[x,y] eps=0.3
  torchsdn -m eps=0.1,0.2 seed=0,1,2   a sweep; add launcher=joblib|slurm|ray
  torchsdn resume=DIR steps=5000       carry on from a run's checkpoint
{commands}
{groups}
keys    n d runs eps steps tol seed device dtype engine reference out
        animate noise.scale stubborn.fraction asynchronous.size
Each run writes a new folder in outputs/. Watch it: tensorboard --logdir outputs"""


def main(argv: list[str] | None = None) -> int:
    """Run the command and return its exit status. It may be called many times in one process."""
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        with mistakes.plain_warnings(), ranks.joined():
            return ranks.follow() if ranks.is_follower() else _dispatch(argv)
    except SystemExit as leaving:
        # From argparse, which has said why.
        return leaving.code if isinstance(leaving.code, int) else int(leaving.code is not None)
    except KeyboardInterrupt:
        print("torchsdn: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except Exception as error:
        if mistakes.wants_traceback():
            raise
        print(f"torchsdn: {mistakes.explain(error)}", file=sys.stderr)
        return 1


def _dispatch(argv: list[str]) -> int:
    if argv and argv[0] in COMMANDS:
        ranks.require_alone(f"torchsdn {argv[0]}")
        return importlib.import_module(f"torchsdn.cli.commands.{argv[0]}").main(argv[1:])
    if "--version" in argv:
        print(f"torchsdn {torchsdn.__version__}")
        return 0
    from torchsdn.cli.composer import Composer

    with Composer(argv) as composer:
        if composer.flags.help:
            print(_help(composer.groups()))
            return 0
        if composer.show():
            return 0
        if composer.is_sweep():
            from torchsdn.cli.sweep import sweep

            ranks.require_alone("a sweep, which has launchers of its own")
            return sweep(composer)
        from torchsdn.cli.single import single

        return single(composer)


def _help(groups: dict[str, list[str]]) -> str:
    lines = (
        textwrap.fill(" ".join(groups[group]), 80, initial_indent=f"{group + '= ':<8}", subsequent_indent=" " * 8)
        for group in ("model", "method", "init", "graph", "experiment")
    )
    commands = (f"  torchsdn {usage:<27} {purpose}" for usage, purpose in COMMANDS.values())
    return _HELP.format(commands="\n".join(commands), groups="\n".join(lines))
