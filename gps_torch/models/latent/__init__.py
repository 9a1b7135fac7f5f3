"""The model that interpolates the most probable matrices behind the subspaces."""
