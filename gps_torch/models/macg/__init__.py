"""The paper's model and its two variants, whose posterior is a matrix angular central Gaussian."""
