"""The algebra of the penalised model: design matrix, loss, penalties and their solvers."""
