"""Monte Carlo studies: blocks of trajectories are drawn, scored and reduced to sums, on any number of workers."""
