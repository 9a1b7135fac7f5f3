"""What the benchmarks' command lines and reports share."""

import argparse
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager


def add_data_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--data``."""
    parser.add_argument(
        "--data", metavar="FOLDER", help="the benchmarks' data files (default: GPS_TORCH_DATA)"
    )


@contextmanager
def one_line_errors(parser: argparse.ArgumentParser) -> Iterator[None]:
    """Report a missing file, a missing extra or a bad option without a traceback."""
    try:
        yield
    except (OSError, ValueError, ImportError) as error:
        parser.exit(2, f"error: {error}\n")


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)) + "\n"


def print_tables(
    parser: argparse.ArgumentParser, chosen: list[str], tables: Mapping[str, Callable[[], str]]
) -> None:
    """Measure and print the chosen tables, or all of them."""
    if unknown := set(chosen) - set(tables):
        parser.error(f"unknown table {unknown.pop()!r}; choose from {', '.join(tables)}")
    for name in chosen or tables:
        print(f"## {name}\n\n{tables[name]()}", flush=True)
