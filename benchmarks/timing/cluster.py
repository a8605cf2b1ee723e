"""Fit Poisson I from Parquet on two local Dask workers of 1 GB each, and then in memory (Unix)."""

import argparse
import tempfile
import time

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks.common import peak_megabytes, report
from gplsiam import datasets, gam

PARTITION_ROWS = 500_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    partitions = parser.parse_args().rows // PARTITION_ROWS
    options = {"threads_per_worker": 1, "memory_limit": "1GB", "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder:
        with (
            LocalCluster(n_workers=2, host="127.0.0.1", **options) as cluster,
            Client(cluster) as c,
        ):
            for i in range(partitions):
                # The covariates depend on the number of rows, so each partition gets its own.
                data, truth = datasets.simulate("poisson1", PARTITION_ROWS + i, seed=i)
                data.to_parquet(f"{folder}/{i:04}.parquet")
            workers, start = set(c.nthreads()), time.perf_counter()
            ours = gam(truth.formula, dd.read_parquet(folder), truth.family)
            row = {
                "rows": f"{ours.nobs:,}",
                "seconds": time.perf_counter() - start,
                "worker peak, MB": max(c.run(peak_megabytes).values()),
                "client peak, MB": peak_megabytes(),
                "workers restarted": len(workers - set(c.nthreads())),
            }
        whole = gam(truth.formula, pd.read_parquet(folder), truth.family)
    row["largest gap, standard errors"] = ((ours.params - whole.params).abs() / whole.bse).max()
    report("cluster", pd.DataFrame([row]))


if __name__ == "__main__":
    main()
