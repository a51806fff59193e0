"""Speed benchmarks: `./run benchmark [NAME ...]`. Every ratio is taken within one run."""
