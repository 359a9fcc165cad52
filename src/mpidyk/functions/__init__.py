"""What a node can be: sets, functions, cut models and compiled kernels. No MPI, TOML or files."""
