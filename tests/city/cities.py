"""Small random cities. They share one size, so that the tests share compiled programs."""

import numpy as np
import pandas as pd

SIZE = 12


def random_city(seed, size=SIZE):
    """Locations with no jobs, no residents and neither; asymmetric times; pairs with no route."""
    random = np.random.default_rng(seed)
    jobs, residents = random.lognormal(5, 0.6, (2, size))
    jobs[[1, 3]], residents[[2, 3]] = 0, 0
    frame = pd.DataFrame(
        {
            "id": [f"{number:02d}" for number in range(size)],
            "jobs": jobs,
            "residents": residents * jobs.sum() / residents.sum(),
            "floor_price": random.lognormal(0, 0.3, size),
            "area": random.uniform(0.2, 1, size),
            "x": random.uniform(0, 2, size),
            "y": random.uniform(0, 2, size),
            "side": np.where(np.arange(size) % 2, "west", "east"),
        }
    )
    times = random.uniform(2, 12, (size, size))
    times[4, 7] = times[7, 4] = times[5, 9] = np.inf
    return frame, times


def labelled(times, frame):
    return pd.DataFrame(times, index=frame["id"].to_numpy(), columns=frame["id"].to_numpy())
