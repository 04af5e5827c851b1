"""Simulation studies: many methods on many simulated data sets."""
