"""Print BLAS's thread counts before, within and after fits that overlap in time."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import ThreadpoolController

from gplsiam import datasets, gam
from gplsiam.fitting.passes.rows import Rows

FORMULAS = ["y ~ x", "y ~ s(x)", "y ~ si(z1, z2)", "y ~ si(z1, z2) + si(z3, z4, z5)"]
# Found once: a scan of the loaded libraries deadlocks with a thread that is importing one.
BLAS = ThreadpoolController().select(user_api="blas")


def blas_threads():
    return {each["num_threads"] for each in BLAS.info()}


def main():
    data = datasets.simulate("poisson1", 200)[0]
    all_started, plain_reduce, seen = threading.Barrier(4, timeout=60), Rows.reduce, {}

    def watched_reduce(*arguments, **options):
        if threading.get_ident() not in seen:
            all_started.wait()
        seen.setdefault(threading.get_ident(), set()).update(blas_threads())
        return plain_reduce(*arguments, **options)

    Rows.reduce = watched_reduce
    before = blas_threads()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(gam, FORMULAS, [data] * 4))
    print(json.dumps([sorted(each) for each in (before, *seen.values(), blas_threads())]))


if __name__ == "__main__":
    main()
