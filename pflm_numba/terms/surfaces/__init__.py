"""What is common to the terms of two directions: a tensor product kernel, its basis and plots."""
