"""Floors and ceilings that a fit in torch, the NumPy runtime and the C source must all share."""

#: No log holds a larger value, since the square of one much larger is infinite in float32, in which
#: d3rlpy predicts. Rewards are held to it too, so that sums of them cannot overflow.
LARGEST = 1e18
#: A Gaussian's exponent stops here, which keeps very slow denormal numbers out of later products.
LEAST_EXPONENT = -60.0
#: Bounds a Newton step onto a quadric where its gradient vanishes, as at the centre of a circle.
LEAST_SLOPE = 0.05
#: Nodes span a few units. Much further off than this, their distances differ by only rounding.
FAR_OFF = 1e4
#: Keeps an inverse distance finite, and the sum of the weights positive.
TINY = 1e-9
