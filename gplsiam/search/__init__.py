"""Find the directions of the indices, by scanning residuals and calling the solver."""
