"""Gramians, scores, dendrograms and clusters."""
