"""From a partitioned model to what the mathematics solves, and to OpenMDAO Problems."""
