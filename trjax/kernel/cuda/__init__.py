"""An NVIDIA GPU as a target: a batch is one launch, with a problem in each thread."""
