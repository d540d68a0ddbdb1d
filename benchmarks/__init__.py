"""Benchmarks. Each script prints a table; docs/benchmarks.md holds the current figures."""
