"""The paper's experiments and the speed comparisons."""
