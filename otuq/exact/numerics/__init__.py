"""Densities and atoms held to a relative precision, and their convolution. Nothing here knows a family of laws."""
