"""``torchsdn gather DIR``."""

import argparse
from collections import Counter
from pathlib import Path

from torchsdn.cli.folders import RUN_FILES
from torchsdn.io.gather import gather, save_rows


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser("torchsdn gather", description="Write a sweep's results as one CSV.")
    parser.add_argument("folder", type=Path, help="the sweep's folder")
    parser.add_argument("-o", "--out", type=Path, help="the file to write (default: results.csv in that folder)")
    arguments = parser.parse_args(argv)
    folder = arguments.folder.expanduser()
    path = (arguments.out or folder / "results.csv").expanduser()
    if path.name in RUN_FILES and path.exists():
        raise ValueError(f"{path} belongs to a run, and is never overwritten; choose another --out")
    rows = gather(folder)
    save_rows(rows, path)
    for row in rows:
        if row["error"]:
            print(f"job {row['job']} failed: {row['error']}")
    statuses = ", ".join(f"{count} {status}" for status, count in Counter(row["status"] for row in rows).most_common())
    print(f"{path}: {statuses}")
    return 0
