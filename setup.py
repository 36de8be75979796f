import re
from pathlib import Path

from setuptools import find_packages, setup

PACKAGE = Path(__file__).parent / "openmdao_alc" / "__init__.py"
PLOT = ["matplotlib>=3.7"]
MPI = ["mpi4py"]
TEST = ["pytest", "pytest-xdist", "dymos", "openaerostruct", "pandas", "nbclient", "ipykernel"]
TEST += ["pydoe"]  # for SimpleGADriver
DOCS = ["sphinx", "myst-parser", "furo"]

setup(
    name="openmdao_alc",
    version=re.findall(r'__version__ = "(.+)"', PACKAGE.read_text(encoding="utf-8"))[0],
    description="Augmented Lagrangian coordination for unmodified OpenMDAO models",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    keywords=["openmdao", "openmdao_driver", "multidisciplinary design optimization"],
    packages=find_packages(include=["openmdao_alc", "openmdao_alc.*"]),
    python_requires=">=3.11",
    install_requires=[
        "openmdao>=3.40",
        "numpy>=1.26",
        "scipy>=1.13",
        "networkx>=2.8.8",
        "piqp>=0.6.1",
        "casadi>=3.6.7",
        "daqp>=0.7",
        "loky>=3.4",
        "psutil>=5.9.4",
        "cloudpickle>=2.2",
        "threadpoolctl>=3.1",
    ],
    extras_require={
        "plot": PLOT,
        "mpi": MPI,
        "all": PLOT + MPI,
        "docs": DOCS,
        "test": TEST + PLOT + DOCS,
    },
    entry_points={
        "openmdao_driver": [
            "alcdriver = openmdao_alc.drivers.alc:ALCDriver",
            "idfdriver = openmdao_alc:IDFDriver",
            "collaborativedriver = openmdao_alc:CollaborativeDriver",
            "penaltydecompositiondriver = openmdao_alc:PenaltyDecompositionDriver",
            "constraintmargindriver = openmdao_alc:ConstraintMarginDriver",
            "bliss2000driver = openmdao_alc:BLISS2000Driver",
        ],
        "openmdao_command": ["alc = openmdao_alc.command.main:register"],
        "openmdao_report": ["alc = openmdao_alc.reporting.plugin:register"],
    },
)
