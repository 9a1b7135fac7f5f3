"""The scalar Gaussian process that all models share, and what every model offers."""
