"""One table gives one design matrix, in whatever format and type it was saved."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from support import assert_close

import cfda_jax as cf
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.terms import Terms

AGE = np.array([99, 85, 23, 41, 67, 120, 35, 58])
SEX = np.array(["f", "m", "", "m", "f", "f", "m", "f"])
SITE = np.array([1, 2, 3, 3, 1, 2, 2, 3])
ROWS = np.arange(8).repeat(2)
TABLE = pd.DataFrame({"id": ROWS, "time": np.resize([0, 1], 16), "state": np.resize(["a", "b"], 16)})
TABLE = TABLE.assign(age=AGE[ROWS], sex=SEX[ROWS], site=np.array(["", "x", "y", "z"])[SITE[ROWS]])
CODED = TABLE.assign(site=SITE[ROWS])
SITES = {"site": {1: "x", 2: "y", 3: "z"}}
FORMULA = "age + I(age**10) + np.log(age) + sex + site"
EXPECTED = np.column_stack([AGE**0, AGE, AGE**10.0, np.log(AGE), SEX == "m", SITE == 2, SITE == 3])[SEX != ""]
TYPES = ["int8", "uint8", "int16", "int64", "float32", "float64", "Int8", "Float64", "int8[pyarrow]"]
DECIMALS = [Decimal(int(own)) for own in TABLE["age"]]

WRITERS = {
    "csv": lambda path: TABLE.to_csv(path, index=False),
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
    "feather": TABLE.assign(sex=TABLE["sex"].astype("category")).to_feather,
    **{f"{kind}.parquet": TABLE.astype({"age": kind}).to_parquet for kind in TYPES[:-1]},
    "decimal.parquet": TABLE.assign(age=DECIMALS).to_parquet,
    "category.parquet": CODED.astype({"site": "category"}).to_parquet,
    "category.feather": CODED.astype({"site": "category"}).to_feather,
    "dta": lambda path: TABLE.astype({"age": "int16"}).to_stata(path, write_index=False),
    "labels.dta": lambda path: CODED.to_stata(path, write_index=False, value_labels=SITES | {"age": {0: "refused"}}),
    "sav": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=SITES | {"age": {0: "refused"}}),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, path),
    "rds": lambda path: rdata.write_rds(path, TABLE.astype(dict.fromkeys(("state", "sex", "site"), object))),
}


def design(paths, formula=FORMULA):
    with pytest.warns(cf.DataWarning, match="1 individuals lack"):
        terms = Terms.of(data := CompleteCases(paths._records, formula, "drop"))
    return terms.of_paths(data.whole) * terms.scales + terms.centres


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(name, tmp_path):
    WRITERS[name](path := tmp_path / f"table.{name}")
    np.testing.assert_allclose(design(cf.read(path, covariates=["age", "sex", "site"])), EXPECTED, 1e-6, 1e-9)


@pytest.mark.parametrize("age", [*(TABLE["age"].astype(kind) for kind in (*TYPES, object)), DECIMALS])
def test_every_type(age):
    table = TABLE.assign(age=age, sex=TABLE["sex"].mask(TABLE["sex"] == ""))
    paths = cf.Trajectories.from_events(table, covariates=["age", "sex", "site"])
    np.testing.assert_allclose(design(paths), EXPECTED, 1e-6, 1e-9)


def test_truth_values_add_up_as_numbers():
    paths = cf.Trajectories.from_events(TABLE).with_covariates({"u": AGE > 50, "v": SITE > 1})
    terms = Terms.of(CompleteCases(paths._records, "I(u + v) + I(u & v)", "raise"))
    assert_close((terms.of_table(paths) * terms.scales + terms.centres)[:, 1], 1 * (AGE > 50) + (SITE > 1))


def test_a_labelled_code_among_numbers(tmp_path):
    TABLE.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"age": {99: "Refused"}})
    ages = cf.read(tmp_path / "t.dta", covariates=["age"]).covariates["age"]
    np.testing.assert_array_equal(ages, np.where(AGE == 99, np.nan, AGE))
    TABLE.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"age": {99: "99 or more"}})
    with pytest.warns(cf.DataWarning, match=r"'age' .* read as a number, and so is 99 \(99 or more\)"):
        assert cf.read(tmp_path / "t.dta", covariates=["age"]).covariates["age"].tolist() == AGE.tolist()


def test_a_transform_that_stands_twice_is_learnt_once():
    paths = cf.Trajectories.from_events(TABLE).with_covariates({"an age": AGE})
    terms = Terms.of(CompleteCases(paths._records, "I(center(`an age`) * center(`an age`))", "raise"))
    assert terms.names == ["Intercept", "I(center(`an age`) * center(`an age`))"]
    assert_close((terms.of_table({"an age": 85}) * terms.scales + terms.centres)[0], [1, (85 - AGE.mean()) ** 2])


@pytest.mark.parametrize(
    ("write", "name", "form"), [("write_sav", "t.sav", "DTIME11"), ("write_xport", "t.xpt", "TIME8")]
)
def test_durations_do_not_wrap_at_24_hours(write, name, form, tmp_path):
    table = pd.DataFrame({"id": 1.0, "time": [0.0, 10 * 3600, 30 * 3600], "state": ["a", "b", "b"]})
    getattr(pyreadstat, write)(table, tmp_path / name, variable_format={"time": form})
    assert (cf.describe.time_spent(cf.read(tmp_path / name)).iloc[0] / 3600).tolist() == [10, 20]
