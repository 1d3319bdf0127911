"""State-space models: SDEs, Kalman filtering, copulas and physics layers."""
