"""What a model gets to see: scales, conditions, spikes and features of the history."""
