"""How a job runs over the views: in tiles, on a scheduler, with checkpoints."""
