"""Files and frames, in and out. No JAX, and no mathematics."""
