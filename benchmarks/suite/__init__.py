"""The benchmarks, by subject. Each is a generator of rows of the table."""
