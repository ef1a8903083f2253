import base64
import html
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import answers, assert_close, events, reference, two_chains

import cfda_jax as cf
from benchmarks.studies.findings import repeated_paths
from benchmarks.studies.markov import members
from benchmarks.studies.panels import waves
from cfda_jax.cli import components
from cfda_jax.cli.app import main
from cfda_jax.cli.commands import TITLES

AWKWARD = {"a": "<script>alert(1)</script>", "b": "$x$", "c": "_a", "d": "=1+1"}
CAV = "--id PTNUM --time years --visits --exact-states 4 --allowed 1-2,2-3,1-4,2-4,3-4"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, *files):
        name, *flags = command.split()
        status = main([name, *map(str, files), *flags, "--json"])
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out)

    return run


def test_care_end_to_end_and_transform_repeats_the_preparation(run):
    facts = run(
        "encode --min-duration 18 --cut 18 --basis bspline:10 --clusters 4 --ward --no-report",
        reference("data/care.csv"),
    )
    np.testing.assert_allclose(
        pd.read_csv("results/eigenvalues.csv")["eigenvalue"][:3], [12.946805, 8.139756, 5.895334], rtol=1e-6
    )
    assert facts["cluster_sizes"] == [428, 347, 323, 219]
    assert "1,612 of 2,929 paths last less than 18 and are left out." in facts["notes"]
    encodings = pd.read_csv("results/encodings.csv", index_col=[0, 1, 2])["encoding"]
    assert (round(encodings["PC1", 0, "S"], 4), np.isnan(encodings["PC1", 0, "T"])) == (0.4559, True)
    run("transform --out again", "results/model.cfda", reference("data/care.rda"))
    pd.testing.assert_frame_equal(pd.read_csv("again/scores.csv"), pd.read_csv("results/scores.csv"), check_exact=True)


@pytest.mark.parametrize(
    ("name", "flags", "count", "spent"),
    [
        ("care.rda", "", 2929, {}),
        ("biofam.csv", "", 2000, {"Parent": 15902}),
        ("crisps_tds.csv", "--id product,rep,subject --state descriptor --end stop", 280, {"Salty": 1235}),
        ("orange_juice_tds.csv", "--id cons,samp --state attribute", 291, {}),
        ("orange_juice_tcata.csv", "--id cons,samp --state attribute --stream --batch-size 500", 300, {}),
        ("flours.csv", "--bins -inf,150,300,450,600,inf --labels a,b,c,d,e --group quality", 115, {"c": 23086}),
    ],
)
def test_every_reference_file_is_described(run, name, flags, count, spent):
    facts = run(f"describe --no-report {flags}", reference(f"data/{name}"))
    assert facts["n_paths"] == len(pd.read_csv("results/time_spent.csv")) == count
    assert spent.items() <= facts["time_spent"].items()


@pytest.mark.slow
def test_mfpca_with_a_report(run, tmp_path):
    facts = run(
        "mfpca --id cons,samp --state attribute --basis step:20 --group samp", reference("data/orange_juice_tcata.csv")
    )
    np.testing.assert_allclose(facts["eigenvalues"][:3], [0.745198, 0.433164, 0.315375], atol=1e-6)
    assert list(pd.read_csv("results/scores.csv"))[:3] == ["cons", "samp", "PC1"]
    assert "Variation along PC1" in (tmp_path / "results/report.html").read_text()


def test_a_pattern_is_streamed(run):
    table = events(300)
    table[:700].to_csv("part-1.csv", index=False)
    table[700:].to_csv("part-2.csv", index=False)
    run("encode --basis bspline:7 --components 3 --clusters 2 --no-report", "part-*.csv")
    assert_close(
        pd.read_csv("results/scores.csv", index_col="id"), cf.OptimalEncoding(cf.BSpline(7), 3).fit_transform(table)
    )


def test_mixture(run, tmp_path):
    paths = two_chains(400, end=4.0)
    paths.to_events().to_csv("x.csv", index=False)
    assert run("mixture --clusters 1-2 --starts 3", "x.csv")["n_clusters"] == 2
    model = cf.load("results/model.cfda")
    assert (model.sojourn, model.observation) == ("auto", "auto")
    assert "The sojourns are taken to follow the exponential law." in (tmp_path / "results/report.html").read_text()
    assert_close(pd.read_csv("results/posterior.csv", index_col="id"), model.predict_proba(paths))
    assert_close(pd.read_csv("results/parameters.csv")["rate"], model.rates_.ravel())
    run("transform --out again", "results/model.cfda", "x.csv")
    assert (tmp_path / "again/labels.csv").read_text() == (tmp_path / "results/labels.csv").read_text()


def test_the_demo(run):
    facts = run("demo --letters 3000 --no-report")
    assert (facts["simulated"], facts["n_clusters"], len(facts["eigenvalues"])) == (True, 4, 10)
    assert len(pd.read_csv("results/scores.csv")) == len(pd.read_csv("results/mixture_labels.csv")) == 3000
    assert pd.read_csv("results/types.csv")["count"].tolist() == facts["cluster_sizes"]
    assert np.bincount(pd.read_csv("results/labels.csv")["cluster"]).tolist() == facts["cluster_sizes"]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("awkward"), events()
    table.assign(state=table["state"].map(AWKWARD), id="@" + table["id"].astype(str)).to_csv(
        folder / "x.csv", index=False
    )
    assert (
        main(
            ["encode", str(folder / "x.csv"), "--basis=bspline:7", "--clusters=2", "--bootstrap=10", f"--out={folder}"]
        )
        == 0
    )
    return folder


def test_users_text_stays_text(awkward):
    page = (awkward / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert "cfda-jax encode" in page
    assert all(
        base64.b64decode(image).startswith(b"\x89PNG")
        for image in re.findall('src="(?:data:image/png;base64,)?([^"]*)', page)
    )
    assert set(pd.read_csv(awkward / "encodings.csv")["state"]) == {*AWKWARD.values(), "'=1+1"} - {"=1+1"}
    assert pd.read_csv(awkward / "scores.csv")["id"][0] == "'@0"


def test_the_report_fits_a_phone_in_chromium(awkward):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("there is no Chromium")
    probe = """const page = frames[0].document; document.title = [
        page.images.length, [...page.images].every(image => image.naturalWidth > 0),
        page.documentElement.scrollWidth <= 375, page.scripts.length]"""
    (awkward / "phone.html").write_text(f'<iframe src="report.html" width="375" onload="{probe}"></iframe>')
    flags = [
        "--headless",
        "--no-sandbox",
        "--allow-file-access-from-files",
        "--disable-background-networking",
        "--dump-dom",
    ]
    command = [browser, *flags, f"--user-data-dir={awkward / 'profile'}", (awkward / "phone.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert f"<title>{(awkward / 'report.html').read_text().count('<img')},true,true,0</title>" in dom


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("encode x.csv", "--censor 2"),
        ("encode x.csv --state what", "--state"),
        ("encode x.csv --cut 1 --basis wavelet:3", "bspline:10"),
        ("encode x.csv --cut 2 --out x.csv/results", "cannot be a folder"),
        ("encode x.csv --min-duration 9", "empty"),
        ("encode absent-*.csv", "No file matches"),
        ("mixture x.csv --sojourn normal", "'weibull'"),
        ("mixture x.csv --visits --sojourn gamma", "Leave out --sojourn"),
        ("chain x.csv --exact-times --misclassification a-b", "--visits"),
        ("chain x.csv --exact-times --exact-states b", "--exact-states is for visits"),
        ("chain x.csv --exact-first-visit", "goes with --misclassification"),
        ("chain x.csv --visits --misclassification a-z", "--misclassification has 'a-z'"),
        ("chain x.csv --within 3", "--first-passage"),
        ("chain x.csv --formula 1 --jump-formula a-b=1", "only one kind"),
        ("transform x.csv x.csv", "not a saved cfda-jax model"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(command, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.csv").write_text("id,time,state\n1,0,a\n1,1,b\n2,0,b\n2,2,a\n")
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), message in err, os.listdir()) == ("", 1, True, ["x.csv"])


def test_an_interrupt_leaves_earlier_results_whole(run, tmp_path, monkeypatch):
    events().to_csv("x.csv", index=False)
    run("encode --basis bspline:7 --no-report", "x.csv")
    before = {path.name: path.read_bytes() for path in (tmp_path / "results").iterdir()}

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(components, "write_scores", interrupt)
    assert main(["encode", "x.csv", "--basis", "step:4"]) == 130
    assert {path.name: path.read_bytes() for path in (tmp_path / "results").iterdir()} == before


@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.slow
def test_the_compilation_cache(writable, tmp_path):
    events().to_csv(tmp_path / "x.csv", index=False)
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path / ("cache" if writable else "x.csv"))
    command = [sys.executable, "-m", "cfda_jax", "encode", "x.csv", "--basis=step:2", "--dtype=float32", "--no-report"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, "60 paths" in done.stdout, "Traceback" in done.stderr) == (0, True, False)
    assert any(tmp_path.glob("cache/cfda-jax/*")) == writable
    if writable:
        entry = max(tmp_path.glob("cache/cfda-jax/*"), key=lambda path: path.stat().st_size)
        entry.write_bytes(entry.read_bytes()[:100])
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert ("cache" in done.stderr, entry.stat().st_size > 100) == (False, True)


@pytest.mark.slow
def test_describe_keeps_the_programs_of_a_censored_cohort(tmp_path):
    events().to_csv(tmp_path / "x.csv", index=False)
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    # Without --device cpu, JAX would look for this platform and fail.
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_PLATFORMS": "absent"}
    command = [sys.executable, "-m", "cfda_jax", "describe", "x.csv", "--censor=5", "--device=cpu", "--no-report"]
    subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert any(tmp_path.glob("cache/cfda-jax/*"))


@pytest.mark.slow
def test_censoring_uses_everyone_and_is_remembered(run):
    facts = run("encode --censor 36 --bootstrap 5 --components 2", reference("data/care.csv"))
    scores = pd.read_csv("results/scores.csv")
    assert (facts["n_paths"], len(scores), facts["warnings"]) == (2929, 2929, [])
    assert ((scores["PC1_error"] > 0) <= (scores["observed"] < 1)).all()
    assert f"{facts['observed']:.1%} of the window was observed" in Path("results/report.html").read_text()
    run("transform --out again", "results/model.cfda", reference("data/care.csv"))
    pd.testing.assert_frame_equal(pd.read_csv("again/scores.csv"), scores)
    flags = "--milestones PCM=ptime:pstat,Dead=futime:death --initial MGUS --censor 240 --absorbing Dead"
    run(f"describe --no-report {flags}", reference("data/mgus2.csv"))
    assert pd.read_csv("results/expected_time.csv")["time"][0] == pytest.approx(110.5888994204)


def test_compare_takes_the_subject_as_the_unit_unless_told_otherwise(run):
    paths = repeated_paths(np.random.default_rng(0))
    paths.to_events().merge(paths.covariates.reset_index()).to_csv("x.csv", index=False)
    command = "compare --formula arm --basis step:2 --id subject,rep --no-report"
    assert run(command, "x.csv")["design_unit"] == "subject"
    assert run(f"{command} --design-unit none", "x.csv")["design_unit"] is None


def test_compare_says_which_states_differ_and_when(run, tmp_path):
    rng, late = np.random.default_rng(0), np.arange(400) % 2
    states = np.where((rng.random((400, 11)) < 0.2 + 0.5 * np.outer(late, np.arange(11) >= 5)), "well", "ill")
    pd.DataFrame(states).rename_axis("id").assign(
        arm=np.where(late, "<b>new", "<a>old"), home=np.arange(400) // 2
    ).to_csv("x.csv")
    facts = run("compare --formula arm --basis step:2 --design-unit home", "x.csv")
    assert facts["anova"][0]["p_value"] == 0.001
    page = (tmp_path / "results/report.html").read_text()
    assert "<b>" not in page
    gain = np.mean(states[late == 1, 5:10] == "well") - np.mean(states[late == 0, 5:10] == "well")
    sentence = "arm '<b>new' rather than '<a>old' goes with a higher chance of being in 'well' from time 5 to 10"
    assert f"{sentence} (by {100 * gain:.0f} percentage points)" in html.unescape(page)


def test_chain_prints_msms_hazard_ratios(run, tmp_path):
    flags = f"{CAV},2-1,3-2 --formula dage --errors model"
    ratios, expected = (
        run(f"chain {flags}", reference("data/cav.csv"))["hazard_ratios"],
        answers("cav")["with_dage"]["log_hazard_ratios"],
    )
    assert_close(
        [row["hazard_ratio"] for row in ratios],
        np.exp([expected[row["from"] - 1][row["to"] - 1] for row in ratios]),
        1e-4,
    )
    assert "One unit of dage multiplies the rate from 1 to 2 by 1.02" in (tmp_path / "results/report.html").read_text()
    assert cf.load("results/model.cfda").converged_
    mean = pd.read_csv(reference("data/cav.csv")).groupby("PTNUM")["dage"].first().mean()
    page = html.unescape((tmp_path / "results/report.html").read_text())
    assert f"Rates and forecasts are for dage at its mean of {mean:.4g}" in page
    assert "The standard errors are the model's" in page
    assert "Only the jumps to 4 are taken as exactly timed." in page


def test_rows_that_mostly_repeat_are_refused_until_their_kind_is_named(run, capsys):
    flags = "--id PTNUM --time years --no-report"
    assert main(["chain", str(reference("data/cav.csv")), *flags.split()]) == 2
    assert "For exact times give --exact-times." in capsys.readouterr().err
    facts = run(f"chain {flags} --exact-times", reference("data/cav.csv"))
    assert (facts["observation"], facts["errors"]) == ("exact", "robust")


def test_changes_on_a_coarse_grid_are_taken_as_visits(run):
    cells = np.where(np.random.default_rng(0).random((200, 7)) < 0.3, "ill", "well")
    table = pd.DataFrame(cells).rename_axis(index="id", columns="time").stack().rename("state").reset_index()
    table[(table["state"] != table["state"].shift()) | table["time"].isin([0, 6])].to_csv("x.csv", index=False)
    assert run("chain", "x.csv")["observation"] == "visits"
    page = Path("results/report.html").read_text()
    assert "The jumps lie on a coarse grid of times, so the records are taken as visits" in page
    still_well = np.sum((cells[:, :-1] == "well") & (cells[:, 1:] == "well"))
    assert f"<td>{still_well}</td>" in page.split("Pairs of visits")[1].split("<h3>")[0]


def test_every_flag_that_a_message_names_exists(capsys):
    for command in (*TITLES, "transform", "demo"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flag = re.compile(r"--[a-z][a-z-]+")
    named = {name for file in Path(cf.__file__).parent.rglob("*.py") for name in flag.findall(file.read_text("utf-8"))}
    assert named - set(flag.findall(capsys.readouterr().out)) == {"--version"}


def test_chain_with_changing_covariates_periods_and_first_passage(run):
    expected = answers("cav_changing")
    flags = "--changing age --jump-formula 1-2=age+dage --jump-formula 1-4=age --first-passage 3 --within 10"
    facts = run(f"chain {CAV},2-1,3-2 {flags} --at age=50,dage=30", reference("data/cav.csv"))
    assert -2 * facts["log_likelihood"] == pytest.approx(expected["age"]["minus_2_log_likelihood"], abs=1e-4)
    chances = cf.load("results/model.cfda").first_passage(3, 10, {"age": 50, "dage": 30})
    assert_close(pd.read_csv("results/first_passage.csv")["within_10"], chances)
    assert "First passage to 3, for age 50, dage 30" in Path("results/report.html").read_text()
    run(f"chain {CAV},2-1,3-2 --change-times 5 --errors model", reference("data/cav.csv"))
    rates = pd.read_csv("results/rates.csv", index_col=[0, 1, 2])["rate"]
    assert rates["from time 5 on", 1, 2] == pytest.approx(expected["change_at_5"]["after"][0][1], rel=1e-4)
    page = Path("results/report.html").read_text()
    assert "The change at time 5 multiplies the rate from 1 to 2 by 2.198" in page
    assert "Rates before time 5" in page


def test_chain_with_misclassification(run):
    expected = answers("cav_changing")["misclassified"]
    facts = run(f"chain {CAV} --misclassification 1-2,2-1,2-3,3-2 --exact-first-visit", reference("data/cav.csv"))
    assert facts["misclassification"][1]["probability"] == pytest.approx(expected["misclassification"][1][0], rel=1e-3)
    found = pd.read_csv("results/true_states.csv", index_col="PTNUM")
    assert found.loc[100103, "most_likely"].tolist() == expected["patient_100103"]["most_likely"]
    assert "2 as 1 at 17.5%" in Path("results/report.html").read_text()
    run("transform --out again", "results/model.cfda", reference("data/cav.csv"))
    assert Path("again/true_states.csv").read_text() == Path("results/true_states.csv").read_text()


def test_a_mixture_of_visits(run):
    paths, labels = waves(400, np.random.default_rng(0))
    paths.to_wide(range(16)).to_csv("x.csv")
    assert run("mixture --visits --allowed 0-1,1-0,1-2,2-1 --clusters 1-2 --starts 2", "x.csv")["n_clusters"] == 2
    assert (pd.read_csv("results/labels.csv")["cluster"] == labels).mean() > 0.9
    assert "Pairs of visits" in Path("results/report.html").read_text()
    run("transform --out again", "results/model.cfda", "x.csv")
    assert Path("again/posterior.csv").read_text() == Path("results/posterior.csv").read_text()


def test_membership_is_remembered(run, tmp_path):
    paths = members(300, np.random.default_rng(0))
    paths.to_events().join(paths.covariates, on="id").to_csv("x.csv", index=False)
    assert run("mixture --membership x --starts 2 --no-report", "x.csv")["membership"][1]["estimate"] > 0.3
    run("transform --out again", "results/model.cfda", "x.csv")
    assert (tmp_path / "again/posterior.csv").read_text() == (tmp_path / "results/posterior.csv").read_text()


def test_the_report_opens_with_its_findings(awkward):
    opening = html.unescape((awkward / "report.html").read_text().split("<nav>")[0])
    assert all(
        words in opening
        for words in (
            "60 individuals in 4 states",
            "cannot be told apart from one another",
            "most typical path",
            "Jaccard",
            "Warning: The eigenvalues",
        )
    )
