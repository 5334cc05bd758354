"""The ways to run an engine's moves. The steps are written twice here, under the same names.

The Python modules of steps are the reference, in JAX. The headers beside them are the C++, which
`native` runs on CPUs and `warp` on GPUs. `hhjax.names` lists the compiled kernels, and
`hhjax.ensemble.choice` picks one.
"""
