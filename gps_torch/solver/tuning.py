"""The solver's constants. Those of speed were tuned on a CPU; a wrong one costs time, not accuracy."""

# Accuracy, in radians. Residuals are always in float64.
TOLERANCE = 4e-8  # Far below any error of prediction, and reached in one or two corrections.
SMALL_TOLERANCE = 1e-11  # Small problems go further, which costs them little.
COARSEST = 3e-7  # If rounding alone may turn a subspace by more, it has not converged.
ADJOINT_SLACK = 25  # A gradient's relative error may be this many tolerances: optimisers need 1e-6.
ROUNDING_MARGIN = 30  # No tolerance is set closer than this to the rounding error, where progress stalls.
GAP_MARGIN = 10  # A gap must exceed the rounding error by this, or the size of a correction means nothing.
RATE_MARGIN = 4  # A measured rate of convergence is taken to be this much slower, since it varies.
FASTEST_RATE = 1e-4  # No step is trusted to gain more than four digits.
TAIL_FRACTION = 0.25  # What a Lanczos space misses, relative to its last block's largest Rayleigh quotient.
METRIC_RIDGE = 0.2  # In rounding errors. It keeps the metric definite where they exceed a solve's result.
LOST_ORTHOGONALITY = 0.05  # Vectors further than this from orthonormal come from false Ritz values.
RANDOM_WEIGHT = 1e-2  # Of a start's random part. Without one, a small residual can mean a wrong subspace.
TINY = 1e-100  # Keeps a division finite where a value is exactly zero.

# Speed.
SMALL_SIZE = 256  # Below this k l, products cost so little that float32 would save nothing.
SMALLEST_ITERATED, SPACE_IN_BLOCKS = 48, 7  # Unless k l holds the largest space, an SVD is quicker.
SMALLEST_FOLD_ITERATED = 160  # The same for a fold that must factor its own B.
WIDE_K = 8  # From this k on, three Lanczos blocks do for four, and test points share their first product.
FEW_POINTS, FEW_POINTS_SIZE = 4, 800  # Up to here calls cost more than products: iterate one wide block.
SMOOTHING_STEPS = 6  # Inverse iterations for the start, which all test points share and which may be rough.
CACHED_COLUMNS = 512  # Past this k l, batches stop shrinking: products with G need their height.
