"""``python -m pflm_numba`` fits and prints a simulated example."""

from . import datasets, fit

if __name__ == "__main__":
    data, _ = datasets.simulate(1024)
    print("Simulated with z1 = 2, z2 = -2, 48 scalars of no effect, and noise sd 1.\n")
    print(fit("y ~ fn(X) + z1 + ... + z50", data).summary())
