"""A model that OpenMDAO has set up across several MPI ranks."""
