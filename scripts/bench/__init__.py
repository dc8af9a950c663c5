"""The benchmark. Each part has `rows()`, which gives (what, measured, target, met) for each figure."""
