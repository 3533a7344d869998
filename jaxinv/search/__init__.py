"""Finding good policies when the system is known: by grid, and by gradient."""
