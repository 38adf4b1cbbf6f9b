"""The inputs and output of estimation: options, the numeric training data, and a fitted model."""
