"""The cooling team's own program, for three_teams.py. It prints six digits, and no derivatives."""

area, duct = map(float, input().split())  # m**2, m
print(f"{12 / area + 0.9 / duct**2:.6g} {6 * area + 9 * duct:.6g}")  # the fan's watts, kilograms
