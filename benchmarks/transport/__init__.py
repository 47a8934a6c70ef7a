"""Benchmarks and soaks of the transport. Run `python -m benchmarks.transport --help`."""
