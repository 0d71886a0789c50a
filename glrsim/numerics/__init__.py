"""One each: maximiser, root finder, quadrature, finite difference, Sobol points and averaging."""
