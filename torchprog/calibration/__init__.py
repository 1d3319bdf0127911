"""Whether an answer can be believed: held-out curves, their pools, and retiming."""
