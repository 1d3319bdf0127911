"""MFGPCox: convolved Gaussian processes under a Bayesian Cox model."""

from torchprog.models.mfgpcox.model import MFGPCox

__all__ = ["MFGPCox"]
