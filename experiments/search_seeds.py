"""sdn.find_counterexample with its default settings, over many seeds: three false claims, and a true one.

Run: python experiments/search_seeds.py [seeds]
"""

import sys
import time

import torchsdn as sdn

EPS = {"eps": (0, 50)}


def hk(x0, eps):
    return sdn.Lagrangian(x0, sdn.Distance(eps))


def complement_hk(x0, eps):
    return sdn.Lagrangian(x0, sdn.Distance(eps), dual=sdn.Conflicting())


CLAIMS = {
    "heterogeneous HK": (False, {"family": hk, "per_agent": EPS}),
    "entropy mirror descent": (False, {"family": hk, "method": sdn.optim.MirrorDescent, "shared": EPS}),
    "unit-step complement HK": (False, {"family": complement_hk, "method": sdn.optim.QuasiNewton, "shared": EPS}),
    "homogeneous HK": (True, {"family": hk, "shared": EPS}),
}


def main(seeds=20):
    surprises = []
    for name, (is_true, arguments) in CLAIMS.items():
        start, results = time.process_time(), []
        for seed in range(max(1, seeds // 10) if is_true else seeds):
            results.append(sdn.find_counterexample(**arguments, seed=seed))
            if results[-1].status == "stopped":
                sys.exit("Stopped.")
        sizes = [len(result.x0) for result in results if result]
        print(f"\n{name}\n{results[0]}")
        print(
            f"Refuted for {len(sizes)} of {len(results)} seeds, {sum(r.exact is not None for r in results)} exactly, "
            f"with {min(sizes, default=0)} to {max(sizes, default=0)} agents, in at most "
            f"{max(r.starts for r in results):,} starts; {(time.process_time() - start) / len(results):.1f} s each.",
            flush=True,
        )
        surprises += [name] * any(bool(result) == is_true for result in results)
    if surprises:
        sys.exit(f"Not as expected: {', '.join(surprises)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
