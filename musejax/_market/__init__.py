"""Market data: dates, curves, dividends, correlations and labelled inputs."""
