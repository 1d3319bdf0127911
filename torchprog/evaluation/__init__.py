"""Scores, backtests, comparison of models, and the studies that configs name."""
