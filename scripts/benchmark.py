"""Times glrsim against baselines, side by side, and checks that both give the same answer.

Usage: python scripts/benchmark.py [NAME...], where a name is a module in scripts/benchmarks.
"""

import argparse
import pkgutil
import platform
from importlib import import_module

import benchmarks
from threadpoolctl import threadpool_limits


def main() -> int:
    known = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if module.name != "harness"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")
    print(f"{platform.platform()}, Python {platform.python_version()}\n")
    print("| work | against | glrsim | baseline | ratio | target |\n|---|---|---|---|---|---|")
    all_agree = True
    for name in names:
        module = import_module(f"benchmarks.{name}")
        with threadpool_limits(1):
            for row in module.measure():
                ratio = float(row.theirs / row.ours)
                target = (
                    "" if row.target is None else f"{row.target:,g}x" + " (missed)" * (ratio < row.target)
                )
                shown = f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"
                cells = [row.work, row.against, f"{row.ours:.3g}", f"{row.theirs:.3g}", shown, target]
                print(f"| {' | '.join(cells)} |" + " ANSWERS DIFFER" * (not row.agree), flush=True)
                all_agree &= bool(row.agree)
    return 0 if all_agree else 1


if __name__ == "__main__":
    raise SystemExit(main())
