"""Everything that depends on Numba's internals. It is imported only if `jit.USES_INTERNALS`."""
