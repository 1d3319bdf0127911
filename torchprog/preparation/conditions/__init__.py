"""Taking the effect of operating conditions out of the sensors."""
