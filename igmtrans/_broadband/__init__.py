"""Forests as a broad band sees them: cells of 1,000 km/s, with no single lines."""
