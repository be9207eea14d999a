"""Subcommands: ``torchsdn NAME ...`` calls ``main(argv) -> int`` in the module NAME of this package.

A ValueError or OSError that it raises is shown as a few lines, without a traceback.
"""

#: Each name, with its usage and its purpose for ``torchsdn --help``.
COMMANDS = {
    "gather": ("gather DIR", "a sweep's results as one CSV"),
}
