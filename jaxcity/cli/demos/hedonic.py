"""A simulated rental market, in which an unseen advantage biases OLS upwards."""

from jaxcity.cli.framework.command import Demo


def demo(seed: int) -> Demo:
    from jaxcity import hedonic

    market = hedonic.simulate_market(properties=1500, seed=seed)
    options = {
        "--jobs": "jobs.csv",
        "--price": "rent",
        "--local": "log(agglomeration) + log(size)",
        "--linear": "C(municipality) + C(year)",
        "--degree": "2",
        "--endogenous": "log(agglomeration)",
        "--instrument": "log(density_1830)",
        "--tenants": "tenants.csv",
        "--traits": "log(employees) + C(sector)",
        "--new-jobs": "250,0.1",
        "--decays": "0.5,1,2.5",
        "--bootstrap": "40",
    }
    return Demo(
        inputs={
            "properties.csv": market.properties.drop(columns="agglomeration").assign(
                true_alpha=market.alpha
            ),
            "tenants.csv": market.tenants,
            "jobs.csv": market.jobs,
        },
        arguments=["hedonic", "fit", "properties.csv"]
        + [word for option in options.items() for word in option],
    )
