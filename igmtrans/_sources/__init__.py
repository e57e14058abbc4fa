"""Sources: spectra with their own dust and emission lines, before the IGM."""
