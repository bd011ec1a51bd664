"""One loop that repeats any step over time, for many trajectories, on the lanes and the threads."""
