"""What a fleet and a health log are; named data sets and simulators."""
