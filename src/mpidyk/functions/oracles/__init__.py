"""Node steps from values and subgradients alone."""
