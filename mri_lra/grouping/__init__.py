"""What belongs together: families of stacks, repeats, protocols and visits."""
