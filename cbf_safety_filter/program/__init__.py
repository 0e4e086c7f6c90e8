"""From the samples of the barriers to the next rate. docs/sampled-filter.md has the equations."""
