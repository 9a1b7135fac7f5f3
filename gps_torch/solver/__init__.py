"""The k leading eigenpairs of the paper's covariance, for many test points at once, and their gradient."""
