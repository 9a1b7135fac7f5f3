"""The formulas that size every model's error bars from cross-validation. They know nothing of the data."""
