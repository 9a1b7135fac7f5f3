"""The estimate of a reduced model's error, from a reference model of higher order."""
