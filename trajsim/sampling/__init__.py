"""From the description of a run to its tallies: specs, chunks and executors."""
