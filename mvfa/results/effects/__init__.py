"""What the covariates drive: their shares of the factors, and their curves."""
