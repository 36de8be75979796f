"""Which kind of site a Problem and a driver's options call for."""

from __future__ import annotations

import openmdao.api as om

from ..adapter.spread.survey import comm_of, is_spread
from .mpi_site import MPISite
from .site import Site
from .spread_site import SpreadSite
from .world import communicator, end_job_on_lone_errors


def site_for(problem: om.Problem, options: om.OptionsDictionary) -> Site:
    """Return the site for a run of `problem`, which must be set up."""
    if is_spread(problem):
        end_job_on_lone_errors()
        return SpreadSite(problem, options, comm_of(problem.model))
    if options["run_parallel"] and (comm := communicator(problem)).size > 1:
        end_job_on_lone_errors()
        return MPISite(problem, options, comm)
    return Site(problem, options)
