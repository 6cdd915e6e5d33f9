"""A mixture as a distribution: its densities, clusters, samples, summaries and coordinates."""
