"""How strongly to penalize: the λ of each curve, and the penalties on weights."""
