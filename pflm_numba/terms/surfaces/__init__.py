"""What the terms of two directions share: a product kernel, its basis, and its pictures."""
