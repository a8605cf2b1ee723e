"""The data and models that several benchmarks and the tests share."""
