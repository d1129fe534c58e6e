"""Zips, pickles and HDF5 files, read as data and within limits. No module here knows what a layer is."""
