"""A divided city with known parameters: estimate them, then use them in a counterfactual."""

import typer

from jaxcity.cli.framework.command import Demo

# Far from the defaults, at which the search starts.
TRUTH: dict = {"nu": 0.065, "epsilon": 4.5, "lambda_": 0.12, "delta": 0.2, "eta": 0.09, "rho": 0.4}


def demo(seed: int) -> Demo:
    from jaxcity import city

    division = city.simulate_division(params=city.Params(**TRUTH), seed=seed)
    truth = ", ".join(f"{name.rstrip('_')} {value:g}" for name, value in TRUTH.items())
    typer.echo(f"A wall divides a generated city, whose true parameters are\n  {truth}.")
    figures = "short_commute_share", "short_commute_error", "wage_variance", "wage_variance_error"
    options = [
        word
        for name in figures
        for word in (f"--{name.replace('_', '-')}", f"{getattr(division.survey, name):.4g}")
    ]
    instruments = ["--instruments", "exposure", "--centre", "0,0"]
    return Demo(
        inputs={"before.csv": division.before, "after.csv": division.after},
        arguments=["city", "estimate", "before.csv", "after.csv", *instruments, *options],
        then=[["city", "solve", "before.csv", "--barrier", "side", "--params", "."]],
    )
