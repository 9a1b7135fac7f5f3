"""The bridge to pyMOR: its models, its operators, and its H2 algorithms."""
