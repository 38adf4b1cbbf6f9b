"""The kinds of penalised term, and beside them kernels, bases and sketches."""
