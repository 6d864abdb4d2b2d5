"""Resilient state estimation of power grids under sensor attack."""
