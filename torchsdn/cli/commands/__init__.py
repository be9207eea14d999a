"""Subcommands: ``torchsdn NAME ...`` calls ``main(argv) -> int`` in the module NAME of this package.

A ValueError or OSError that it raises is shown as a few lines, without a traceback.
"""

#: Each name, with its usage and its purpose for ``torchsdn --help``.
COMMANDS = {
    "exact": ("exact key=value ...", "HK in rational arithmetic"),
    "search": ("search key=value ...", "look for a rise of the Lyapunov value"),
    "phase": ("phase eps=0.1,0.2,0.3 ...", "a phase diagram over one or two keys"),
    "limit": ("limit key=value ...", "prove where a run ends"),
    "fit": ("fit DIR", "estimate eps from a trajectory"),
    "gather": ("gather DIR", "a sweep's table, figure and CSV"),
}
