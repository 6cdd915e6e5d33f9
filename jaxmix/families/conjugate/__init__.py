"""Conjugate priors: posterior modes, and mean-field posteriors."""
