"""NUTS on a latent subspace, with and without the reparameteriser: time per effective sample.

Run ``python -m benchmarks.reparam``. The model is Bayesian PCA under an MACG prior. Both sides run
in one process; the last column is the gap between their answers, in standard errors.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size
from torch import Tensor

from gps_torch.distributions import MACG, SubspaceReparam

SIGNAL = 4.0
"""The variance of the data inside the subspace, beyond the unit noise."""

PROBLEMS = [(5, 1, 1.0, 1.0, 10), (5, 1, 0.03, 0.003, 10), (6, 2, 0.03, 0.03, 1), (6, 2, 0.05, 0.05, 10)]
"""n, k, the prior's widest and narrowest spread, and the number of observed vectors."""


@dataclass(frozen=True)
class Chain:
    """One NUTS run. Effective sizes are those of the projector's entries, since bases are arbitrary."""

    projectors: Tensor
    seconds: float
    gradients: int

    @property
    def effective_size(self) -> float:
        return effective_sample_size(self.projectors[None]).median().item()

    @property
    def squared_error(self) -> Tensor:
        return self.projectors.var(0) / effective_sample_size(self.projectors[None])


def bayesian_pca(n: int, k: int, widest: float, narrowest: float, count: int) -> tuple[MACG, Tensor]:
    """A prior whose draws tilt by between ``narrowest`` and ``widest`` along each axis, and data under it."""
    axes = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    spreads = torch.from_numpy(np.r_[np.ones(k), np.geomspace(widest, narrowest, n - k)])
    prior = MACG(k, axes * spreads.square() @ axes.T)
    noise, scores = torch.randn(count, n + k, dtype=torch.float64).split([n, k], -1)
    return prior, noise + SIGNAL**0.5 * scores @ prior.sample().T


def run_chain(prior: MACG, vectors: Tensor, reparameterise: bool, samples: int, depth: int = 10) -> Chain:
    """Run NUTS with as many warm-up steps as samples. The cost includes the warm-up."""
    gradients = 0

    def model() -> None:
        nonlocal gradients
        gradients += 1
        basis = pyro.sample("basis", prior)
        pyro.factor("vectors", SIGNAL / (1 + SIGNAL) / 2 * (vectors @ basis).square().sum())

    program: Callable[[], None] = (
        pyro.poutine.reparam(model, {"basis": SubspaceReparam()}) if reparameterise else model
    )
    mcmc = MCMC(
        NUTS(program, max_tree_depth=depth, init_strategy=pyro.infer.autoguide.init_to_sample),
        samples,
        disable_progbar=True,
    )
    start = time.process_time()
    mcmc.run()
    seconds, draws = time.process_time() - start, mcmc.get_samples()
    bases = prior.from_standard_normal(draws["basis_normal"]) if reparameterise else draws["basis"]
    return Chain(bases @ bases.mT, seconds, gradients)


def disagreement(first: Chain, second: Chain) -> float:
    """The root mean square difference of the two mean projectors, in standard errors. Near 1 is right."""
    difference = first.projectors.mean(0) - second.projectors.mean(0)
    return (difference.square() / (first.squared_error + second.squared_error)).mean().sqrt().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100, help="draws a chain, after as many of warm-up")
    parser.add_argument("--seeds", type=int, default=3, help="the table gives medians over this many runs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("Costs are per effective sample, warm-up included; time is CPU time.\n")
    print("| n, k | prior spread | vectors | default | reparameterised | time ratio | gradient ratio | gap |")
    print("|---|---|---|---|---|---|---|---|")
    for n, k, widest, narrowest, count in PROBLEMS:
        rows = []
        for seed in range(arguments.seeds):
            pyro.set_rng_seed(seed)
            problem = bayesian_pca(n, k, widest, narrowest, count)
            chains = [run_chain(*problem, choice, arguments.samples) for choice in (False, True)]
            times = [1e3 * chain.seconds / chain.effective_size for chain in chains]
            work = [chain.gradients / chain.effective_size for chain in chains]
            rows.append((*times, times[0] / times[1], work[0] / work[1], disagreement(*chains)))
        medians = [statistics.median(column) for column in zip(*rows, strict=True)]
        spread = f"{widest:g}" if widest == narrowest else f"{narrowest:g} to {widest:g}"
        costs = "{:.0f} ms | {:.0f} ms | {:.1f} | {:.1f} | {:.1f}".format(*medians)
        print(f"| {n}, {k} | {spread} | {count} | {costs} |", flush=True)


if __name__ == "__main__":
    main()
