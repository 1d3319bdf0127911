"""Survival analysis: baseline hazards, the Bayesian heads and the partial likelihood."""
