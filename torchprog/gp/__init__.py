"""Gaussian processes: the convolved multitask kernel and its sparse posterior."""
