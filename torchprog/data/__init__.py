"""Fleets, the files that they are read from, named data sets and simulators."""
