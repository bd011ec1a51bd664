"""The filter and smoother that take one sensor at a time and skip zeros: for large states, and for diffuse priors."""
