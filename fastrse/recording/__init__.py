"""Measurement files in, estimates out."""
