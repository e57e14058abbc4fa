"""The parts of tools/fit_forest.py and tools/scorecard.py."""
