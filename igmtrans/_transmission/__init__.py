"""Transmission curves, from mean terms and sightlines."""
