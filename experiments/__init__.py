"""The paper's figures, the studies and the benchmark. They use the public API only."""
