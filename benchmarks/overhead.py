"""What splitting a model and calling its blocks cost, beside OpenMDAO's own set-up and run."""

import time

from openmdao_alc.assembly.assembly import Assembly
from openmdao_alc.problems import allocation


def seconds(work, repeats=1):
    """Return the processor time of one call."""
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def measure(blocks):
    """Return the seconds to set up and to split, and the microseconds of a block's calls."""
    start = time.process_time()
    prob = allocation.build(blocks)
    prob.final_setup()
    set_up = time.process_time()
    with Assembly(prob.driver) as assembly:
        split = time.process_time()
        block = assembly.decomposition.blocks[0]
        point = block.start
        value = seconds(lambda: block.functions.values(point), 2000)
        jacobian = seconds(lambda: block.functions.jacobian(point), 2000)
    return set_up - start, split - set_up, 1e6 * value, 1e6 * jacobian


if __name__ == "__main__":
    print("blocks  set-up, s  split, s  value, us  Jacobian, us")
    for count in (10, 100, 1000):
        print("{:6}  {:9.2f}  {:8.2f}  {:9.0f}  {:12.0f}".format(count, *measure(count)))
