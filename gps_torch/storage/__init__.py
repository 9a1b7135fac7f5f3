"""The training bases, and all work on them that grows with n. The rest works on coordinates."""
