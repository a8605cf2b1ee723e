"""Functions of a covariate from which curves are built, and where their knots go."""
