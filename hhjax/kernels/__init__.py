"""The ways to run an engine's moves. The model is written twice here, under the same names.

`steps`, `roster`, `ladder` and `tokens` are the reference, in JAX. `model.h` is the C++, which
`native` runs on CPUs and `warp` on GPUs. `hhjax.names` lists the compiled kernels, and
`hhjax.ensemble.choice` picks one.
"""
