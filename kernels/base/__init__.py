"""What every kernel stands on: compilation, small matrices on vector lanes, and threads."""
