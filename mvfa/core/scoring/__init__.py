"""The E-step at fixed loadings: the factors of any samples, and their likelihood."""
