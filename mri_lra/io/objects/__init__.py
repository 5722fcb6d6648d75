"""Images in memory: arrays, tensors, and the objects of the imaging libraries."""
