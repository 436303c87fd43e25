"""What a result computes from its model. Internal."""
