"""Error and error bars on many problems, beside other emulators and beside earlier results."""
