"""The freezing time of 1000 equidistant agents, exactly, timed against a plain gmpy2 loop.

Run: python experiments/exact_chain.py [n]
"""

import sys
import time
from bisect import bisect_left, bisect_right
from itertools import accumulate

from gmpy2 import mpq

from torchsdn import exact


def plain_loop(n):
    """HK with eps = 1 keeps the agents sorted, so each mean is a difference of two prefix sums."""
    x, steps = [mpq(k) for k in range(n)], 0
    while True:
        prefix = list(accumulate(x, initial=0))
        windows = [(bisect_left(x, value - 1), bisect_right(x, value + 1)) for value in x]
        following = [(prefix[stop] - prefix[start]) / (stop - start) for start, stop in windows]
        if following == x:
            return x, steps
        x, steps = following, steps + 1


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def main(n=1000):
    (x, steps), baseline = timed(lambda: plain_loop(n))
    result, run = timed(lambda: exact.simulate(range(n), 1, steps=2 * n))
    _, values = timed(lambda: result.lyapunov)
    if (result.x, result.steps, result.status) != (x, steps, "converged"):
        sys.exit(f"The plain loop froze after {steps} steps, and disagrees with {result}")
    print(f"{n} agents freeze after {steps} steps (5n/6 = {5 * n / 6:.1f}), in {len(set(x))} clusters")
    for name, seconds in [("plain gmpy2 loop", baseline), ("exact.simulate", run), ("and its lyapunov", run + values)]:
        print(f"{name:18}{seconds:6.2f} s of CPU  {seconds / baseline:5.2f} of the plain loop")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
