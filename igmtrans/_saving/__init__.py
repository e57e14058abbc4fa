"""Saving results, and reading them back."""
