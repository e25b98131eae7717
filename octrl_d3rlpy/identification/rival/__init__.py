"""A rival to the fitted model that assumes less: a regression on the past, with drifting inputs."""
