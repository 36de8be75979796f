"""The search over integer variables, which has a method solve the continuous rest."""
