"""What a fit is given, and what it gives: options, the numbers to fit, and a model."""
