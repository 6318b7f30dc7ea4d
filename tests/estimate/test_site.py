"""A soft sensor on a site: its server, history, console and report."""

import json

import msgspec
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import edgets
from benchmarks.resilience._parts import Serve
from tests.console.browsing import chart, is_drawn
from tests.estimate.line import CHANNELS, future, lab, live, past, results
from tests.support import cli


def test_lab_values_outlive_a_kill_and_are_kept_in_the_history(grade_path, tmp_path):
    table, state = future(200), tmp_path / "state"
    wrong, between = lab(table.time[168].to_pydatetime(), 3.0), table.time[150] + pd.Timedelta("3min")
    samples = live(table)
    samples[-20:-20] = [wrong, lab(between.to_pydatetime(), round(float(table.grade[150]), 2))]
    expected = results(edgets.Monitor(grade_path).push(samples), "prediction")
    server, replies = Serve(tmp_path, "--engine", grade_path, "--state-dir", state), []
    try:
        for part in (samples[:-15], samples[-15:]):
            replies += server.http.post("/v1/samples", content=msgspec.json.encode(part)).json()
            if len(replies) < len(samples):
                server.kill()
                server.start()
                again = server.http.post("/v1/samples", content=msgspec.json.encode(wrong)).json()
                assert "duplicate" in str(again)
        trend = server.get("/v1/history?stream=line")
        table[["time", "silica"]][:181].dropna().to_csv(tmp_path / "lab.csv", index=False)
        replayed = cli(
            "replay", "--url", server.http.base_url, "--data", tmp_path / "lab.csv", "--stream", "line"
        )
    finally:
        server.kill()
    served = [each["results"]["grade"]["prediction"] for each in replies if each["results"]]
    assert served == pytest.approx(expected, abs=1e-5)
    assert "15 duplicate, 1 ok" in replayed.output
    assert list(trend["results"]) == ["grade"]

    cli("history", "--state-dir", state, "--results", "--out", tmp_path / "history.csv")
    kept = pd.read_csv(tmp_path / "history.csv", parse_dates=["time"]).set_index("time")
    assert list(kept.columns[-6:]) == ["prediction", "lower", "upper", "last_lab", "alarm", "status"]
    assert kept.prediction.dropna().tolist() == pytest.approx(expected, abs=1e-5)
    assert kept.silica.drop(between).dropna().tolist() == table.silica[:181].dropna().tolist()
    assert kept.loc[between, CHANNELS].isna().all()
    assert kept.status.iloc[0] == "warming_up"


def test_the_console_shows_the_estimate_against_the_lab(serve, page, grade_path):
    served, table = serve(edgets.load_engine(grade_path)), future(200)
    table.loc[168, "silica"] = 9
    served.monitor.push([*live(table), lab((table.time[50] + pd.Timedelta("3min")).to_pydatetime(), 9.5)])
    page.goto(served.url)
    expect(page.locator("body")).to_contain_text("Last lab value")
    expect(page.locator("#events")).to_contain_text("silica 9.5 is far from the estimate")
    for line in ("estimate", "lab value", "last lab value"):
        expect(chart(page, "silica")).to_contain_text(line)
    assert is_drawn(page, "silica")


def test_evaluate_judges_only_what_the_model_could_not_know(grade_path, tmp_path):
    later, data, report = future(), tmp_path / "all.csv", tmp_path / "report.html"
    pd.concat([past()[-600:], later]).to_csv(data, index=False)
    found = json.loads(
        cli("evaluate", "--engine", grade_path, "--data", data, "--json", "--report", report).stdout
    )
    labs = pd.concat([past(), later]).silica.dropna().to_numpy()
    assert [row["lab"] for row in found["tables"]["labs"]] == labs[-50:].tolist()
    assert found["baseline"]["metrics"]["mae"] == pytest.approx(np.abs(labs[-50:] - labs[-52:-2]).mean())
    assert found["metrics"]["mae"] < 0.15
    assert all(line in report.read_text() for line in ('"last lab value"', '"estimate"', '"points"'))

    past()[-600:].to_csv(data, index=False)
    assert "flatter" in cli("evaluate", "--engine", grade_path, "--data", data).output
