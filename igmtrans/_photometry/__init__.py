"""Magnitudes and colours through the IGM."""
