import json

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest

from jaxcity.errors import InputError
from jaxcity.inference.formula import Spec, build_design, evaluate_term, variables_in


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "size": rng.uniform(1, 9, 80),
            "age": rng.integers(0, 40, 80),
            "year": rng.choice([999, 2014, 2015], 80),
            "sector": rng.choice(["retail", "law", "it's"], 80),
            "floor area (m²)": rng.uniform(1, 9, 80),
            "class": rng.normal(size=80),
        }
    )


@pytest.mark.parametrize(
    "terms",
    [
        "log(size) + C(year)",
        "size * sector + I(age**2)",
        "C(year):sector + size:sector",
        "(size + age):C(year) + scale(age) + center(np.sqrt(size))",
        "`floor area (m²)` + class + {size / 2}",
    ],
)
def test_matches_formulaic_and_survives_json(frame, terms):
    expected = formulaic.model_matrix(terms, frame).iloc[:, 1:]
    design = build_design(terms, frame, check_rank=False)
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(design.matrix, expected, atol=1e-13)
    spec = Spec.from_json(json.loads(json.dumps(design.spec.to_json())))
    assert spec == design.spec
    np.testing.assert_array_equal(spec.apply(frame.iloc[:3]), design.matrix[:3])


def test_arrays_under_jit_match_the_table(frame):
    terms = "log(size):sector + C(year, base=2014) + I((sector == 'law') & (age > 9)) + C(age > 20)"
    design = build_design(terms, frame, constant=True)
    assert design.names[:3] == ["constant", "C(year)[T.999]", "C(year)[T.2015]"]
    codes, sectors = pd.factorize(frame["sector"])
    arrays = {name: frame[name].to_numpy() for name in ("size", "year", "age")} | {"sector": codes}
    levels, weights = {"sector": list(sectors)}, np.arange(len(design.names), dtype=float)
    matrix, index = jax.jit(
        lambda arrays: (
            design.spec.evaluate(arrays, levels=levels),
            design.spec.combine(arrays, weights, levels=levels),
        )
    )(arrays)
    np.testing.assert_allclose(matrix, design.matrix, atol=1e-14)
    np.testing.assert_allclose(index, design.matrix @ weights)


def test_single_terms_and_variables(frame):
    ratio = evaluate_term("log(`floor area (m²)` / size)", frame)
    np.testing.assert_allclose(ratio, np.log(frame["floor area (m²)"] / frame["size"]))
    np.testing.assert_array_equal(evaluate_term("floor area (m²)", frame), frame["floor area (m²)"])
    assert variables_in("log(a):C(b) + I(`c d` * a)") == ["c d", "a", "b"]
    assert build_design("", frame).matrix.shape == build_design("1", frame).matrix.shape == (80, 0)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("log(sise)", "no column 'sise'"),
        ("log(age - age)", r"log\(age - age\).*not positive"),
        ("I(size / 0)", "not a finite"),
        ("I(9**9**9**9)", "not a finite"),
        ("size + I(0 * age)", "is constant"),
        ("size + age + I(2 * size + 1)", "collinear with 'size', so"),
        ("size**2", r"inside I\(\)"),
        ("size/age", r"inside I\(\)"),
        ("size - age", r"inside I\(\)"),
        ("age ~ size", "right side"),
        ("log(size", "cannot be read"),
        ("size age", "cannot be read"),
        ("C(year, base=3)", "no level '3'"),
        ("C(size):C(`class`)", "columns, and the limit"),
        ("*".join(f"I(size + {n})" for n in range(30)), "too many interactions"),
    ],
)
def test_faults_are_named(frame, terms, message):
    with pytest.raises(InputError, match=message):
        build_design(terms, frame)


@pytest.mark.parametrize("cells", [["1", "2", "n/a", "4"], ["1,5", "2,5", "1,5", "2,5"]])
def test_damaged_numbers_do_not_become_dummies(cells):
    with pytest.raises(InputError, match="not a finite number"):
        build_design("size", pd.DataFrame({"size": cells}))


def test_unseen_level_is_named_however_years_were_read(frame):
    design = build_design("C(year)", frame)
    for kind in (float, str):
        np.testing.assert_array_equal(
            design.spec.apply(frame.astype({"year": kind})), design.matrix
        )
    with pytest.raises(InputError, match="level '2020'"):
        design.spec.apply(frame.assign(year=2020))


def test_no_code_runs_from_a_formula_a_header_or_a_saved_model(frame, tmp_path):
    marker = tmp_path / "ran"
    for code in [f"open({str(marker)!r}, 'w')", "I(size.__class__)", "I([x for x in size])"]:
        saved = build_design("size", frame).spec.to_json()
        saved["columns"][0]["factors"][0][0] = code
        with pytest.raises(InputError, match="not allowed"):
            Spec.from_json(saved)
        with pytest.raises(InputError, match="not allowed"):
            build_design(code, frame)
        design = build_design(f"log(`{code}`)", frame.rename(columns={"size": code}))
        np.testing.assert_allclose(design.matrix[:, 0], np.log(frame["size"]))
    assert not marker.exists()


@pytest.mark.parametrize(
    "saved",
    [None, {}, {"format": 2}, {"format": 1, "terms": "", "levels": {}, "columns": [{"name": 1}]}],
)
def test_damaged_spec_is_an_input_error(saved):
    with pytest.raises(InputError, match="damaged"):
        Spec.from_json(saved)
