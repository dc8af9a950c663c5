"""Result files: writing them so that nothing is lost, resuming, loading and merging."""
