"""Factorisations, conjugate gradients and L-BFGS. It knows nothing of nodes or MPI."""
