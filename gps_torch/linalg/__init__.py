"""Linear algebra on small matrices, shared by the distributions and the models."""
