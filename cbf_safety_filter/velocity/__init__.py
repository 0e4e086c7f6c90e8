"""The sampled-time filter for velocity commands. docs/sampled-filter.md derives it."""
