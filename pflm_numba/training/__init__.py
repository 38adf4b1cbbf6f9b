"""From the training rows to the design matrix, the weights and the cross-validation folds."""
