"""Fits in netCDF files. docs/saving.md describes the format."""
