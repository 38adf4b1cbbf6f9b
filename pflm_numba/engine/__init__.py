"""One solver for every model: columns, a loss, rows, a prior, a factor and a sparse penalty."""
