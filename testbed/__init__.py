"""What tests and benchmarks share: real arms, hostile episodes, a DDS harness. Not installed."""
