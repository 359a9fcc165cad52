"""Result and checkpoint files: the only code that writes HDF5."""
