"""Simulates a survey of short light curves, and reduces its NetCDF file out of core."""

import tempfile
from pathlib import Path

import xarray as xr
from dask.diagnostics import ProgressBar

import xmoments

STARS, POINTS = 500_000, 12
STATS = {
    "moment2": "variance",
    "moment3": "third moment",
    "moment4": "fourth moment",
    "cumulant4": "fourth cumulant",
    "skew": "skewness",
    "kurtosis": "excess kurtosis",
}


def main() -> None:
    chunks = {"source": 25_000}
    with tempfile.TemporaryDirectory() as folder, ProgressBar():
        path = Path(folder) / "survey.nc"
        print(f"Writing {STARS:,} light curves of {POINTS} points to {path}")
        xmoments.simulate(POINTS, power=4, repeats=STARS, seed=1, chunks=chunks).to_netcdf(path)

        print("Reducing them chunk by chunk (the first run also compiles the kernel)")
        with xr.open_dataset(path, chunks=chunks) as survey:
            weights = xmoments.error_weights(survey.flux_err)
            state = survey.flux.wmoments.state("time", weights=weights).compute()
            truth = survey.attrs

    biased, unbiased = (state.describe(stats=STATS, unbiased=u).mean() for u in (False, True))
    print(f"\n{'Average over the stars':<24}{'biased':>10}{'unbiased':>10}{'true':>10}")
    for name, title in STATS.items():
        row = biased[name].item(), unbiased[name].item(), truth[name]
        print(f"{title:<24}" + "".join(f"{value:>10.5f}" for value in row))
    print("\nSkewness and kurtosis are ratios of unbiased estimates, which leaves them some bias.")


if __name__ == "__main__":
    main()
