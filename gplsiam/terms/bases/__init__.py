"""B-splines and radial functions, and where their knots go."""
