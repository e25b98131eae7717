"""Reference models that assume less than the fit: regressions on the past, with drifting inputs."""
