"""The interface for estimators, how they nest, and plain integrals."""
