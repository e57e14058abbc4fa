"""Sightlines: draws from a population of absorbers."""
