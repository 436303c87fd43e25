"""Benchmarks of speed and memory, and statistical studies. See docs/benchmarks.md."""
