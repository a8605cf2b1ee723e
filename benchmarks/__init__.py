"""Studies of accuracy and speed. `python -m benchmarks` lists them."""
