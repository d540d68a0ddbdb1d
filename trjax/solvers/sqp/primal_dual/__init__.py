"""The primal-dual method that `SQP` uses for large programs."""
