"""The one interface for gas, which populations, mean terms and random terms share."""
