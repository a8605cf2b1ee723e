"""What the solver knows of a response: scores, information, and which rows stay together."""
