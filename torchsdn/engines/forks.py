"""GNU OpenMP does not survive a fork, so a forked process runs its kernels on one thread."""

import multiprocessing
import os
from functools import cache

_BORN_AS = os.getpid()


def happened() -> bool:
    return os.getpid() != _BORN_AS or _before_the_import()


@cache
def _before_the_import() -> bool:
    return multiprocessing.parent_process() is not None and multiprocessing.get_start_method() == "fork"
