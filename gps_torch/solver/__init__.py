"""The k leading eigenpairs of the paper's covariance, for many targets at once, and their gradient."""
