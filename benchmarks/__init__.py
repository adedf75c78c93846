"""The engine comparison. Run it with ``python -m benchmarks``; see benchmarks/README.md."""
