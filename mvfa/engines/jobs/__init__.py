"""What both estimators, and a result, ask of a pass."""
