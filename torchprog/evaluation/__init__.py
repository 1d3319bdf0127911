"""Scores, backtests, model comparison and the maintenance plan."""
