"""Record a run that is cut short, resume it in the same file, and see how it went.

It leaves a report, three_beams.html, in the working directory.
"""

import tempfile
from pathlib import Path

import openmdao.api as om

from openmdao_alc import ALCDriver, read_history, write_report
from openmdao_alc.problems import three_beams


def optimize(path, mass_limit=7.0, **options):
    """One job. It starts afresh if there is no file yet, and otherwise goes on from it."""
    prob = three_beams.build(mass_limit=mass_limit)
    prob.driver = ALCDriver(disp=False, hotstart_file=path, **options)
    prob.driver.add_recorder(om.SqliteRecorder(path))
    result = prob.run_driver()
    prob.cleanup()
    print(f"{result.exit_status} after {result.iter_count} rounds: {100 * result.objective:.4f} cm")
    return result


with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "cases.sql")
    optimize(path, maxiter=2)
    result = optimize(path)

    history = read_history(path)
    shares = history.shares["total.mass"]
    print("\nround  inconsistency  " + "  ".join(f"{beam}, kg" for beam in shares))
    for row, number in enumerate(history.rounds):
        masses = "  ".join(f"{share[row, 0]:9.3f}" for share in shares.values())
        print(f"{number:5}  {history.inconsistency[row]:13.1e}  {masses}")
    print(f"\nThe report is in {write_report(history, 'three_beams.html')}.")

    predicted = result.objective + 0.1 * result.prices["total.mass"].item()
    print(f"\nFor 0.1 kg more, the price predicts {100 * predicted:.4f} cm. A warm start finds:")
    optimize(path, mass_limit=7.1)
