"""Speed and accuracy benchmarks. Run each with ``python -m benchmarks.<name>``."""
