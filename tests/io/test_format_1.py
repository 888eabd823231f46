"""Files that version 0.1.0 saved. Every later version must load them, so never save them again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

from jaxcity import firms
from jaxcity.io import read_document, read_run
from tests.cli_tools import run_cli

SAVED = Path(__file__).parent / "format_1"


def as_saved(model, name):
    return json.loads((SAVED / model / name).read_text())


@pytest.mark.parametrize("model", ["auction", "firms"])
def test_a_summary_gives_its_parameters_and_covariance(model):
    run, saved = read_run(SAVED / model), as_saved(model, "summary.json")
    assert run.parameters == saved["parameters"]
    assert list(run.covariance.index) == saved["covariance"]["names"]
    np.testing.assert_array_equal(run.covariance, np.array(saved["covariance"]["matrix"], float))


def test_an_auction_model_still_predicts_its_logit():
    homes = pd.DataFrame({"floor_area": [40.0, 120.0], "house": [0, 1]})
    homes.to_csv("homes.csv", index=False)
    result = run_cli(
        "auction", "predict", "homes.csv", "--model", SAVED / "auction", "--out", "o", "--no-report"
    )
    assert result.exit_code == 0, result.stderr
    value, types = as_saved("auction", "model.json")["parameters"], ["couple", "family", "single"]
    bids = np.column_stack(
        [
            value[f"{each}:constant"]
            + value[f"{each}:log(floor_area)"] * np.log(homes["floor_area"])
            + value["C(house)[T.1]"] * homes["house"]
            for each in types
        ]
    )
    found = pd.read_csv("o/predictions.csv")
    np.testing.assert_allclose(found[[f"share:{each}" for each in types]], softmax(bids, 1))
    np.testing.assert_allclose(
        found["price"], value["intercept"] + value["gamma"] * logsumexp(bids, 1)
    )


def test_a_firms_model_loads_with_nothing_lost():
    saved = as_saved("firms", "model.json")
    model = firms.Model.from_json(read_document(SAVED / "firms", "model.json"))
    assert model.parameters == saved["parameters"]
    assert list(model.sectors) == saved["sectors"]
    assert model.formulas.keys() == saved["formulas"].keys()
    growth = model.formulas["growth"]
    sizes = pd.DataFrame({"size": [1.0, 20.0]})
    np.testing.assert_allclose(
        growth.apply(sizes)[:, growth.names.index("log(size)")], np.log([1, 20])
    )
    for sector, (sizes, shares) in model.birth_sizes.items():
        assert {"sizes": list(sizes), "shares": list(shares)} == saved["birth_sizes"][sector]
