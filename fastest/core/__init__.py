"""What every model shares: arguments, data, errors, results, and the way from a call to an engine."""
