"""Optimisers: NMF, box-constrained quadratics, sparse pursuit, logistic regression and gradient descent."""

__all__: list[str] = []
