"""Benchmarks, run from the checkout as `python -m bench.NAME`. docs/benchmarking.md describes them."""
