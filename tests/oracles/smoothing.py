"""Exponential smoothing in the form with weighted averages, one series at a time and without gaps."""

import numpy as np


def smoothed(error, seasonal, period, named, y):
    """The one-step means and the log-likelihood, for parameters by name."""
    alpha, beta, gamma, phi = named["alpha"], named.get("beta", 0), named.get("gamma", 0), named.get("phi", 1)
    level, slope, means = named["level"], named.get("slope", 0), []
    seasons = [named[f"season{j}"] for j in range(1, period if seasonal else 1)]
    seasons.append((period if seasonal == "M" else 0) - sum(seasons))
    join, remove = (np.multiply, np.divide) if seasonal == "M" else (np.add, np.subtract)
    for k, value in enumerate(y):
        trend, season, before = level + phi * slope, seasons[k], level
        means.append(join(trend, season))
        level = alpha * remove(value, season) + (1 - alpha) * trend
        slope = beta / alpha * (level - before) + (1 - beta / alpha) * phi * slope
        seasons.append(gamma * remove(value, trend) + (1 - gamma) * season)
    means = np.array(means)
    variances = named["variance"] * (means**2 if error == "M" else np.ones(len(y)))
    return means, -np.sum(np.log(2 * np.pi * variances) + (y - means) ** 2 / variances) / 2
