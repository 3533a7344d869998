"""Finding the best policy of a family by simulation, on any model."""
