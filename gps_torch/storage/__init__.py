"""The training data, and all work on it that grows with n. Other modules work on its coordinates."""
