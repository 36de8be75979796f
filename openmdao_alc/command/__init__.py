"""The ``openmdao alc`` command."""
