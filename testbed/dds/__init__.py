"""Real node processes over DDS, for the node benchmarks and the integration tests."""
