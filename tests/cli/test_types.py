"""The types of --clusters: their files, their sentences, and whom these leave out."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import cfda_jax as cf
from cfda_jax.cli.app import main
from cfda_jax.report.types import Types

ILL_UNTIL = np.array([2.0, 8.0])


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main([*command.split(), "--json"])
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out)

    return run


def recoveries(size=150):
    """Two in three recover at about time 2, and the others, who are more often men, at about 8."""
    rng = np.random.default_rng(0)
    is_slow = np.arange(size) % 3 == 0
    people = pd.DataFrame({"id": np.arange(size), "slow": is_slow, "weight": rng.uniform(0.5, 2, size)})
    people["recovery"] = ILL_UNTIL[is_slow.astype(int)] + rng.uniform(-1, 1, size)
    people["sex"] = np.where(rng.random(size) < np.where(is_slow, 0.8, 0.3), "m", "f")
    rows = [people.assign(time=0.0, state="ill"), people.assign(time=people["recovery"], state="well")]
    rows.append(people.assign(time=10.0, state="well"))
    table = pd.concat(rows).sort_values(["id", "time"])
    return people, table[["id", "time", "state", "sex", "weight"]]


def test_the_files_and_sentences_agree_with_pandas(run):
    people, table = recoveries()
    table.to_csv("x.csv", index=False)
    facts = run("encode x.csv --weight weight --basis step:5 --clusters 2-4 --membership sex --no-report")
    assert pd.read_csv("results/labels.csv")["cluster"].tolist() == people["slow"].astype(int).tolist()

    weights = people.groupby("slow")["weight"].sum()
    times_ill = (people["recovery"] * people["weight"]).groupby(people["slow"]).sum() / weights
    types = pd.read_csv("results/types.csv")
    np.testing.assert_allclose(types["time in ill"], times_ill)
    assert types["route"].tolist() == ["ill > well"] * 2
    assert facts["types"][2] == (
        f"Type 1 (50 individuals, {weights[True] / weights.sum():.0%}) spends a mean of {times_ill[True]:.3g} units of "
        f"time in 'ill', against {times_ill[False]:.3g} in type 0."
    )

    cells = people.groupby(["sex", "slow"])["weight"].sum().unstack()
    odds = cells[True] / cells[False]
    np.testing.assert_allclose(pd.read_csv("results/membership.csv")["odds_ratio"], odds["m"] / odds["f"], rtol=1e-5)

    run("transform results/types.cfda x.csv --out again")
    assert Path("again/labels.csv").read_text() == Path("results/labels.csv").read_text()

    facts = run("encode x.csv --weight weight --basis step:5 --clusters 2-4 --ward --no-report")
    assert set(facts["removed"]) == {"types.cfda", "membership.csv"}
    assert cf.load("results/ward.cfda").n_clusters_ == len(facts["cluster_sizes"]) <= 4


@pytest.mark.parametrize("method", ["", "--ward"])
def test_a_stream_gives_the_same_table(run, method):
    _, table = recoveries()
    table.drop(columns="weight").to_csv("x.csv", index=False)
    command = f"mfpca x.csv --basis step:5 --clusters 2 --membership sex --no-report {method}"
    run(command)
    run(f"{command} --stream --batch-size 100 --out streamed")
    for name in ("labels.csv", "types.csv", "membership.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(f"streamed/{name}"), pd.read_csv(f"results/{name}"))


@pytest.mark.parametrize(("flags", "n_fits"), [("", 1), ("--components 2", 2)])
def test_the_typologys_mfpca_is_not_fitted_again(run, monkeypatch, flags, n_fits):
    recoveries()[1].drop(columns="weight").to_csv("x.csv", index=False)
    fits = []
    fit = cf.CategoricalMFPCA.fit
    monkeypatch.setattr(cf.CategoricalMFPCA, "fit", lambda model, data: fits.append(model) or fit(model, data))
    run(f"mfpca x.csv --basis step:5 --clusters 2 --no-report {flags}")
    assert len(fits) == n_fits


@pytest.mark.slow
@pytest.mark.parametrize("command", ["mfpca --basis step:5", "mfpca --basis step:5 --ward", "mixture --starts 2"])
def test_mean_times_under_censoring_add_up_to_the_window(run, command):
    _, table = recoveries()
    is_lost = table["id"] % 2 == 0
    table = table[~is_lost | (table["time"] < 5)]
    last_rows = table[table["id"] % 2 == 0].groupby("id").tail(1).assign(time=5.0)
    unseen = pd.DataFrame({"id": [999], "time": 0.0, "state": "ill"})
    pd.concat([table, last_rows, unseen])[["id", "time", "state"]].to_csv("x.csv", index=False)
    name, flags = command.split(maxsplit=1)
    run(f"{name} x.csv --censor 10 --clusters 2 {flags}")

    page = Path("results/report.html").read_text()
    cells = re.findall(r"<td>([\d.]+)</td>", page.split("<h3>Mean time in each state")[1].split("</table>")[0])
    np.testing.assert_allclose(np.array(cells, float).reshape(2, -1).sum(axis=0), 10, atol=0.011)
    if name == "mfpca":
        labels = pd.read_csv("results/labels.csv", index_col="id")
        assert labels.index[labels["cluster"].isna()].tolist() == [999]
        assert labels.loc[[0, 1, 999], "observed"].tolist() == [0.5, 1, 0]
        assert "Another 1 got no type" in page


def test_a_rare_state_does_not_lead_the_types(run):
    people, table = recoveries()
    table.loc[table["id"] < 2, "state"] = "odd"
    table.drop(columns="weight").to_csv("x.csv", index=False)
    run("encode x.csv --basis step:5 --clusters 2 --no-report")
    assert adjusted_rand_score(people["slow"][2:], pd.read_csv("results/labels.csv")["cluster"][2:]) == 1


def test_the_tables_to_publish_show_no_small_group(run):
    _, table = recoveries()
    table.loc[table["id"] < 3, "state"] = "odd"
    table["site"] = np.where(table["id"].between(3, 8), "Hamlet", np.where(table["id"] % 2, "City", "Borough"))
    table["patient_id"] = 1000 + table["id"]
    table.drop(columns="weight").to_csv("x.csv", index=False)
    command = "mfpca x.csv --id id --covariates patient_id --basis step:5 --clusters 3 --membership site --no-report"

    facts = run(command)
    assert facts["types"][3].startswith("Type 2 (3 individuals, 2%) is tiny")
    assert facts["types"][1].endswith(" in type 1.")
    types = pd.read_csv("results/types.csv", index_col="type")
    assert types.loc[2].dropna().index.tolist() == ["count", "share"]
    assert not re.search("Hamlet|patient_id", Path("results/types.csv").read_text())
    assert pd.read_csv("results/membership.csv")[["type", "term"]].to_numpy().tolist() == [[1, "site[T.City]"]]

    run(f"{command} --show-ids")
    assert pd.read_csv("results/types.csv", index_col="type").loc[2, "route"] == "odd"
    assert "Hamlet" in Path("results/membership.csv").read_text()


def test_types_with_equal_times_are_told_by_their_order():
    orders = np.repeat([list("aabb"), list("bbaa")], 20, axis=0)
    paths = cf.Trajectories.from_wide(pd.DataFrame(orders), inclusive=True)
    labels = np.repeat([0, 1], 20)
    types = Types(cf.Ward(2), paths, labels, cf.describe.types(paths, labels))
    assert re.fullmatch(
        r"Type 1 \(20 individuals, 50%\) stands out most at time [01](\.\d+)?, when 100% of its members are in 'b', "
        r"against 0% in type 0\.",
        types.sentence(1),
    )


def test_two_types_that_share_their_main_state_are_told_apart():
    orders = np.repeat([list("aaaa"), list("bbbb"), list("bbbc")], [60, 20, 20], axis=0)
    paths = cf.Trajectories.from_wide(pd.DataFrame(orders), inclusive=True)
    labels = np.repeat([0, 1, 2], [60, 20, 20])
    types = Types(cf.Ward(3), paths, labels, cf.describe.types(paths, labels))
    assert types.sentence(2) == (
        "Type 2 (20 individuals, 20%) spends a mean of 3 units of time in 'b', against 1 unit of time in the other "
        "types, and 1 unit of time in 'c', against 0 units of time in type 1."
    )


@pytest.mark.slow
def test_the_report_opens_with_the_types_and_has_one_silhouette(run):
    recoveries()[1].drop(columns="weight").to_csv("x.csv", index=False)
    facts = run("mfpca x.csv --basis step:5 --clusters 2-3 --membership sex")
    page = html.unescape(Path("results/report.html").read_text())
    paragraphs = re.findall(r'<p class="finding">(.*)</p>', page)
    assert all(map(str.startswith, paragraphs, facts["types"]))
    assert re.findall("<h3>(.*)</h3>", page)[0] == "State probabilities by type"
    assert "Having sex 'm' rather than 'f' multiplies the odds of type 1, against type 0, by" in page

    silhouette = f"{cf.load('results/types.cfda').silhouette_:.2f}"
    assert re.findall(r"silhouette is (\d\.\d+)", page) == [silhouette]
    assert f"<td>{silhouette}</td>" in page.split("<h3>How many types")[1].split("</table>")[0]


@pytest.mark.parametrize("flags", ["--ward", "--membership sex"])
def test_flags_that_need_clusters_are_refused_without(tmp_path, capsys, flags):
    recoveries()[1].drop(columns="weight").to_csv(tmp_path / "x.csv", index=False)
    assert main(["encode", str(tmp_path / "x.csv"), "--out", str(tmp_path), *flags.split()]) == 2
    assert "go with --clusters" in capsys.readouterr().err


@pytest.mark.slow
def test_a_mixture_without_a_window_gives_the_time_that_was_seen(run):
    ends = np.random.default_rng(0).uniform(2, 6, 200)
    paths = cf.simulate.markov_mixture(200, [0.5, 0.5], [[0, 1], [1, 0]], [[1, 9], [9, 1]], ends, random_state=0)
    paths.to_events().to_csv("x.csv", index=False)
    run("mixture x.csv --starts 2")
    page = Path("results/report.html").read_text()
    cells = re.findall(r"<td>([\d.]+)</td>", page.split("<h3>Mean time in each state")[1].split("</table>")[0])
    mean_ends = pd.Series(ends).groupby(pd.read_csv("results/labels.csv")["cluster"]).mean()
    np.testing.assert_allclose(np.array(cells, float).reshape(2, 2).sum(axis=0), mean_ends, rtol=1e-3)
