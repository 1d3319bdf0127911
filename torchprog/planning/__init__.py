"""From a prognosis to a maintenance plan."""
