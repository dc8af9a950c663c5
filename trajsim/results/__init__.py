"""A finished run and what is read from it: the verdict, the rates and the HDF5 file."""
