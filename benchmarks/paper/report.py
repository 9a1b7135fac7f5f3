"""Tables and figures from the stored results."""

import json
import math
import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.common import markdown
from benchmarks.paper.methods import LABELS

MEASURES = {
    "l2": "Relative L2 state error",
    "h2": "Relative H2 error",
    "h2-standard": "Relative H2 error, standard form",
}

CURVES = {
    "local": ("a basis computed at each point", {"color": "0.75", "linewidth": 5}),
    "global": ("global POD", {"color": "0.3", "linestyle": ":"}),
    "subspace": ("subspace interpolation", {"color": "tab:orange"}),
    "gps": ("the paper's model", {"color": "tab:blue"}),
    "snapshot": ("the snapshot model", {"color": "tab:green"}),
}
"""The methods that the figures compare, from the bottom layer up. The tables have all."""

Results = dict[str, dict[str, dict]]
"""What was measured, by set-up and then by method."""


def write(output: Path, setups: list[str]) -> str:
    """Write ``tables.md`` and the figures for whatever results ``output`` holds, and return the tables."""
    results: Results = {}
    for setup in setups:
        paths = {method: output / "results" / setup / f"{method}.json" for method in LABELS}
        if found := {method: json.loads(path.read_text()) for method, path in paths.items() if path.exists()}:
            results[setup] = found
    sections = [_table(results, measure) for measure in MEASURES] + [_notes(results)]
    if (path := output / "results" / "circle.json").exists():
        circle = json.loads(path.read_text())
        sections.insert(0, _circle_table(circle))
        _circle_figure(circle).savefig(output / "circle.png", dpi=90)
    for family in dict.fromkeys(setup.split("-")[0] for setup in results):
        members = {setup: found for setup, found in results.items() if setup.startswith(f"{family}-")}
        for measure in MEASURES:
            if figure := _figure(members, measure):
                figure.savefig(output / f"{family}-{measure}.png", dpi=90)
    tables = "\n".join(filter(None, sections))
    (output / "tables.md").write_text(tables)
    return tables


def summary(errors: list[float] | None) -> str:
    """The mean of the finite errors, and how many models were unstable."""
    if not errors:
        return "-"
    finite = [error for error in errors if math.isfinite(error)]
    unstable = f" ({len(errors) - len(finite)} unstable)" if len(finite) < len(errors) else ""
    return f"{np.mean(finite):.2e}{unstable}" if finite else "all unstable"


def _having(results: Results, measure: str) -> Results:
    return {setup: found for setup, found in results.items() if any(measure in r for r in found.values())}


def _table(results: Results, measure: str) -> str:
    if not (results := _having(results, measure)):
        return ""
    counts = [max(len(result.get(measure, ())) for result in found.values()) for found in results.values()]
    rows = [
        [label, *(summary(found.get(method, {}).get(measure)) for found in results.values())]
        for method, label in LABELS.items()
    ]
    table = markdown(["method", *results], [*rows, ["test points", *map(str, counts)]])
    return f"## {MEASURES[measure]}: mean over the test points\n\n{table}"


def _notes(results: Results) -> str:
    lines = [
        f"- {setup}, {LABELS[method]}, {key}: {result[key]}\n"
        for setup, found in results.items()
        for method, result in found.items()
        for key in ("lengthscales", "method", "warnings", "not converged", "h2-check")
        if result.get(key)
    ]
    return "".join(["## Notes\n\n", *lines]) if lines else ""


def _circle_table(circle: dict) -> str:
    grid, train = np.array(circle["grid"]), circle["train_x"]
    inside = (grid >= min(train)) & (grid <= max(train))
    errors = {name: np.array(values)[inside] for name, values in circle["errors"].items()}
    rows = [[name, f"{values.mean():.3f}", f"{values.max():.3f}"] for name, values in errors.items()]
    # At a training point both the error and the radius are zero, up to rounding.
    covered = np.mean(np.array(circle["errors"][LABELS["gps"]]) <= np.array(circle["radius"]) + 1e-12)
    return (
        "## G(1,2): error in radians, between the first and last training points\n\n"
        f"{markdown(['method', 'mean', 'largest'], rows)}\n"
        f"The 95% band covers the truth on {covered:.0%} of [0, 2 pi].\n"
    )


def _circle_figure(circle: dict) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes, grid = figure.subplots(), np.array(circle["grid"])
    for name, angles in circle["angles"].items():
        offset = (np.array(angles) - grid + math.pi / 2) % math.pi - math.pi / 2
        if name == LABELS["gps"]:
            radius = np.array(circle["radius"])
            axes.fill_between(grid, offset - radius, offset + radius, alpha=0.15, label="GPS, 95% band")
        if name != LABELS["global"]:
            axes.plot(grid, np.where(abs(np.gradient(offset)) > 0.5, np.nan, offset), label=name)
    axes.plot(circle["train_x"], np.zeros(len(circle["train_x"])), "ko", label="training points")
    axes.set(xlabel="parameter", ylabel="predicted angle - true angle", ylim=(-math.pi / 2, math.pi / 2))
    figure.legend(loc="outside right center", fontsize="small")
    return figure


def _figure(results: Results, measure: str) -> Figure | None:
    if not (results := _having(results, measure)):
        return None
    figure = Figure(figsize=(max(7.5, 3.6 * len(results)), 3.2), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (setup, found) in zip(panels, results.items(), strict=True):
        for method in CURVES:
            # Local POD's state error is at rounding level, and would flatten all the other curves.
            if measure in found.get(method, {}) and (method, measure) != ("local", "l2"):
                _draw(axes, method, found[method], np.array(found[method][measure]))
        axes.set(title=_title(setup), yscale="log")
    panels[0].set_ylabel(MEASURES[measure])
    entries = {line.get_label(): line for axes in panels for line in axes.get_legend_handles_labels()[0]}
    figure.legend(
        handles=list(entries.values()), loc="outside lower center", ncols=4, frameon=False, fontsize="small"
    )
    return figure


def _title(setup: str) -> str:
    words = {
        "anemometer1": "anemometer, 1 parameter",
        "anemometer3": "anemometer, 3 parameters",
        "cold": "cold starts",
    }
    parts = [
        re.sub(r"^l(\d+)$", r"\1 points", re.sub(r"^k(\d+)$", r"order \1", part)) for part in setup.split("-")
    ]
    return ", ".join(words.get(part, part) for part in parts).capitalize()


def _draw(axes: Axes, method: str, result: dict, errors: np.ndarray) -> None:
    """Errors against the one parameter, with gaps where a model is unstable; for several, sorted."""
    style = {"label": CURVES[method][0], **CURVES[method][1]}
    errors = np.where(np.isfinite(errors), errors, np.nan)
    if len(result["test_x"][0]) > 1:
        axes.plot(np.arange(1, len(errors) + 1), np.sort(errors), **style)
        axes.set_xlabel("test points, sorted by error")
        return
    axes.plot(np.ravel(result["test_x"]), errors, marker=".", markersize=3, **style)
    train = np.ravel(result["train_x"])
    axes.plot(train, np.zeros_like(train), "k^", transform=axes.get_xaxis_transform(), clip_on=False)
    axes.set_xlabel("parameter (triangles: training points)")
