"""From a partitioned model to the decomposition that the mathematics solves."""
