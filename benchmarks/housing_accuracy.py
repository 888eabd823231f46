"""Smoothing bias, bias from noisy land prices and the power of the tests of Cobb-Douglas."""

import argparse
import warnings

import numpy as np
from scipy import special

from benchmarks.coverage import housing as pittsburgh
from benchmarks.measure import print_table
from jaxcity import housing


def technology(sigma: float):
    """The CES in which capital has 65% of the median house's cost, and its alpha."""
    alpha = special.expit(special.logit(0.65) - (1 - 1 / sigma) * np.log(115_000 / 880))
    return housing.ces(alpha, sigma), alpha


def elasticity_errors(fit: housing.Fit, sigma: float) -> np.ndarray:
    output = technology(sigma)[0](fit.production["capital"], fit.production["area"])
    logs = np.log(output.to_numpy()).reshape(9, -1)
    truth = np.polyfit(np.log(fit.production["capital"][:900]), logs.T, 1)[0]
    return fit.elasticities[["elasticity", "corrected_elasticity"]].to_numpy().T - truth


def smoothing_bias(sizes: list[int]) -> None:
    rows = []
    for count, bandwidth in [(sizes[0], 1), (sizes[0], 0.5), (sizes[1], 1)]:
        for sigma in (0.6, 1, 1.5):
            parcels = housing.simulate_parcels(technology(sigma)[0], count)
            errors, corrected = elasticity_errors(
                housing.fit(parcels, bandwidth=bandwidth, bootstrap=0), sigma
            )
            found = housing.compare(parcels, bandwidth=bandwidth, bootstrap=0).uncorrected
            worst = errors[np.abs(errors).argmax()]
            cells = [f"{errors.mean():+.4f}", f"{worst:+.4f}", f"{found['ces:sigma']:.3f}"]
            rows.append([f"{count:,}", bandwidth, sigma, *cells, f"{np.abs(corrected).max():.0e}"])
    columns = ["mean error", "worst decile", "fitted σ", "worst decile, corrected"]
    print_table(["parcels", "bandwidth", "σ", *columns], rows)


def noise_bias(count: int) -> None:
    rows = []
    for noise in (0, 0.25, 0.5):
        parcels = housing.simulate_parcels(technology(0.8)[0], count, noise=noise)
        methods = housing.compare(parcels, bootstrap=0).substitution
        for column in ("sigma", "corrected_sigma"):
            rows.append([noise, column, *(f"{sigma:.3f}" for sigma in methods[column])])
    print_table(["noise", "column", *methods["method"]], rows)


def power(samples: int) -> None:
    """How often each test rejects at 5% on Pittsburgh's parcels, close to Cobb-Douglas."""
    table = pittsburgh.parcels()
    k, t = pittsburgh.centred_logs(table["capital"], table["area"])
    shares = {
        f"CES, σ = {sigma}": special.expit(special.logit(0.84) + (1 - 1 / sigma) * (k - t))
        for sigma in (0.95, 1.05)
    }
    shares["translog, `k2` = 0.004, `kt` = −0.004"] = 0.84 + 2 * 0.004 * k - 0.004 * t
    rows = []
    for truth, share in shares.items():
        price, rejected = table["capital"] * (1 / share - 1), []
        for seed in range(samples):
            fit = housing.fit(table.assign(land_price=price * pittsburgh.errors(seed)), seed=seed)
            tests = fit.estimates.to_frame().set_index("parameter").loc[list(pittsburgh.TESTS)]
            rejected.append(tests["p_value"] < 0.05)
        rows.append([truth, *(f"{rate:.0%}" for rate in np.mean(rejected, axis=0))])
    print_table(["truth", *pittsburgh.TESTS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore")
    sizes = [1_000, 2_000] if quick else [6_000, 386_177]
    smoothing_bias(sizes)
    noise_bias(sizes[0] if quick else 50_000)
    power(1 if quick else 50)


if __name__ == "__main__":
    main()
