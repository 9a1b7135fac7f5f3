"""Run the paper's experiments, and write their tables and figures.

Each method's result on each set-up is stored as soon as it is known, so a second run goes on where the
first one stopped. Snapshots, IRKA bases and H2 references are kept in the cache of benchmarks.cache.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from benchmarks.cache import write_atomically
from benchmarks.common import add_data_option, one_line_errors
from benchmarks.paper import circle, report
from benchmarks.paper.measure import measure
from benchmarks.paper.methods import METHODS
from benchmarks.paper.setups import PAPER, SMALL

EXTENSIONS = ("latent", "snapshot")
"""These methods run only when they are named."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line, measure what is missing, and print the tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add_data_option(parser)
    parser.add_argument("--small", action="store_true", help="run small stand-ins, which need no data")
    parser.add_argument("--only", nargs="+", metavar="SETUP", help="set-ups whose names start so, or circle")
    usual = [name for name in METHODS if name not in EXTENSIONS]
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=usual, help=f"also {EXTENSIONS}")
    parser.add_argument("--redo", action="store_true", help="measure again what is already stored")
    parser.add_argument("--output", type=Path, help="default: benchmarks/output/paper, or .../small")
    options = parser.parse_args(arguments)
    setups = SMALL if options.small else PAPER
    output = options.output or Path(__file__).parents[1] / "output" / ("small" if options.small else "paper")
    known = ["circle", *setups]
    for prefix in options.only or ():
        if not any(name.startswith(prefix) for name in known):
            parser.error(f"no set-up starts with {prefix!r}; choose from {', '.join(known)}")
    chosen = [name for name in known if name.startswith(tuple(options.only or [""]))]

    def missing(path: Path) -> bool:
        return options.redo or not path.exists()

    def store(path: Path, result: dict[str, object]) -> None:
        write_atomically(path, lambda temporary: temporary.write_text(json.dumps(result)))

    paths = {
        (name, method): output / "results" / name / f"{method}.json"
        for name in chosen
        if name in setups
        for method in options.methods
    }
    work = [key for key, path in paths.items() if missing(path)]
    with one_line_errors(parser):
        loaded = {name: setups[name](options.data) for name in dict(work)}
    if "circle" in chosen and missing(path := output / "results" / "circle.json"):
        store(path, circle.measure())
    with tqdm(work) as progress:
        for name, method in progress:
            progress.set_description(name)
            store(paths[name, method], measure(loaded[name], method))
    print(report.write(output, list(setups)))
    print(f"Tables and figures are in {output}")


if __name__ == "__main__":
    main()
