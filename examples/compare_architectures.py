"""Run the speed reducer under four architectures and a driver of one's own, from three starts."""

from openmdao_alc import ALCDriver, compare
from openmdao_alc.problems import speed_reducer

comparison = compare(
    speed_reducer.build,  # or any function that returns a new Problem, set up
    {
        "MDF": "MDF",
        "IDF": "IDF",
        "ALC": "ALC",
        "collaborative": "CO",
        "ALC, loose": ALCDriver(tol=1e-3, disp=False),
    },
    starts=3,
    time_limit=60,
    optimum=speed_reducer.OPTIMA[0],
)
print(comparison)
comparison.to_csv("speed_reducer.csv")
try:
    comparison.plot().savefig("speed_reducer.png")
except ImportError as error:
    print(error)
