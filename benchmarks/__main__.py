"""Run the benchmark groups named on the command line, or all of them."""

import importlib
import pathlib
import sys

from benchmarks.harness import describe_machine, print_rows

HERE = pathlib.Path(__file__).parent
GROUPS = sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py"))


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - set(GROUPS):
        sys.exit(f"unknown groups {sorted(unknown)}; choose from {GROUPS}")
    print(describe_machine())
    for group in chosen or GROUPS:
        print(f"\n{group}")
        print_rows(importlib.import_module(f"benchmarks.bench_{group}").run())


if __name__ == "__main__":
    main(sys.argv[1:])
