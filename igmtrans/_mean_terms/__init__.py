"""Mean terms: absorption that is the same on every sightline."""
