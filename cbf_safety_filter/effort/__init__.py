"""The sampled-time filter for robots that take efforts: Theorems 2 and 4."""
