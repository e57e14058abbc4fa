"""Answers built on the photometry: selection fractions and escape fractions."""
