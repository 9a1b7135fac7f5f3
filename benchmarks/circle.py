"""The manual's figure: the paper's G(1,2) example, on the cylinder and flat.

Run ``python -m benchmarks.circle`` to write ``docs/figures/circle.png``.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from gps_torch import SubspaceGP, plots, problems
from gps_torch.grassmann import distance

LENGTHSCALE = 2.8
"""The paper's value, in radians of the parameter."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("docs/figures/circle.png"))
    output = parser.parse_args().output

    train_x, train_bases = problems.rotating_line_data()
    model = SubspaceGP(train_x, train_bases).eval()
    model.covar_module.lengthscale = LENGTHSCALE / (train_x.max() - train_x.min())
    x = np.linspace(0, 2 * math.pi, 1000)
    truth, posterior = problems.rotating_line(x), model(x)
    levels = posterior.credible_level(truth)
    print(f"The 95% band covers the truth at {(levels <= 0.95).sum()} of {len(x)} points of [0, 2 pi].")
    print(f"The narrowest band that covers them all is the {levels.max():.0%} one.")
    print(f"The mean's largest error is {distance(posterior.mean, truth).max():.3f} rad.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 2.7), layout="constrained")
    plots.plot_cylinder(model, x, truth, ax=left).set_title("A line that turns with a parameter")
    plots.plot_lines(model, x, truth, ax=right).set_title("The same, unrolled")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main()
