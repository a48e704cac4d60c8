"""Simulates a survey of short, noisy light curves, and reduces its NetCDF file out of core."""

import tempfile
from pathlib import Path

import dask
import xarray as xr
from dask.diagnostics import ProgressBar

import xmoments

STARS, POINTS, SNR = 500_000, 12, 5
CUMULANTS = {"moment2": "variance", "moment3": "third cumulant", "cumulant4": "fourth cumulant"}
RATIOS = {"skew": "skewness", "kurtosis": "excess kurtosis"}


def reduced() -> tuple[xr.Dataset, xr.Dataset, dict]:
    """Return each star's statistics before and after correction, and the true ones."""
    chunks, stats = {"source": 25_000}, [*CUMULANTS, *RATIOS]
    with tempfile.TemporaryDirectory() as folder, ProgressBar():
        path = Path(folder) / "survey.nc"
        print(f"Writing {STARS:,} light curves of {POINTS} points, with a signal-to-noise of {SNR}")
        xmoments.simulate(POINTS, power=4, repeats=STARS, snr=SNR, seed=1, chunks=chunks).to_netcdf(
            path
        )

        print("Reducing them chunk by chunk (the first run also compiles)")
        with xr.open_dataset(path, chunks=chunks) as survey:
            flux = survey.flux.wmoments
            plain = flux.describe("time", stats=stats, unbiased=False)
            corrected = flux.describe("time", stats=stats, noise=survey.flux_err)
            return *dask.compute(plain, corrected), survey.attrs


def in_batches(stars: xr.Dataset) -> xr.Dataset:
    """Average batches of stars, whose scatter then gives an error bar."""
    return stars.wmoments.coarsen(source=STARS // 50).mean()


def pooled(cumulants: xr.Dataset) -> xr.Dataset:
    variance = cumulants.moment2
    return xr.Dataset(
        {"skew": cumulants.moment3 / variance**1.5, "kurtosis": cumulants.cumulant4 / variance**2}
    )


def show(title: str, names: dict[str, str], batches: list[xr.Dataset], truth: dict) -> None:
    print(f"\n{title}\n{'':<18}{'plain':>21}{'corrected':>21}{'true':>10}")
    for name, label in names.items():
        found = (own[name].wmoments.jackknife(stats=["mean"], independent=True) for own in batches)
        cells = "".join(f"{own['mean']:>11.5f} ± {own.mean_stderr:.5f}" for own in found)
        print(f"  {label:<16}{cells}{truth[name]:>10.5f}")


def main() -> None:
    *stars, truth = reduced()
    batches = [in_batches(own) for own in stars]
    show(
        "1. Corrected for size and noise, the cumulants are right on average.",
        CUMULANTS,
        batches,
        truth,
    )
    show(
        "2. Each star's ratios of them are not: it divides by a noisy variance.",
        RATIOS,
        batches,
        truth,
    )
    show(
        "3. So average the cumulants first, and divide afterwards.",
        RATIOS,
        [*map(pooled, batches)],
        truth,
    )
    print("\nFor the shape of one short light curve, unbiased=False scatters less.")


if __name__ == "__main__":
    main()
