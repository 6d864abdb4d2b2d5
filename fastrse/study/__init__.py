"""Simulation, attacks, metrics and campaigns."""
