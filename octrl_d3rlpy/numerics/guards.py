"""Floors and ceilings that a fit in torch, the NumPy runtime and the C source must all share."""

#: The largest value in a log, in its own units: a much larger one has no square in float32, in
#: which d3rlpy predicts. Rewards are held to it too, so that their sums cannot overflow.
LARGEST = 1e18
#: Floor on a Gaussian's exponent, which keeps very slow denormal numbers out of later products.
LEAST_EXPONENT = -60.0
#: Floor on a constraint's squared gradient, whose mean is 1. It bounds a Newton step onto the
#: constraint where the gradient vanishes, as at the centre of a circle.
LEAST_SLOPE = 0.05
#: Bound on a state in the nodes' coordinates, which span a few units. Much further off, its
#: distances to the nodes differ by only rounding.
FAR_OFF = 1e4
#: Added to a distance between nodes, to keep its inverse finite and the weights' sum positive.
TINY = 1e-9
