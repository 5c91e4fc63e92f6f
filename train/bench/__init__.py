"""Benchmarks of DCDGD and its peers on rate-limited links. See docs/benchmarks.md."""
