"""The OpenMDAO drivers: one shared base, and a thin subclass for each architecture."""
