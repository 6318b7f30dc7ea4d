"""A machine that is new to a sister engine: on the console, in a report, and in an evaluation."""

import json
import re
from datetime import timezone

import pandas as pd
import pytest
from playwright.sync_api import expect

import edgets
from edgets_runtime.pages.sentences import sentence_of
from edgets_runtime.reports.machines import build_report
from edgets_runtime.reports.page import report_page
from tests.console.browsing import button
from tests.console.stand_ins import MARKUP
from tests.console.test_routes import desk_of
from tests.detect.plant import BEARING, DAY, WINDING, gearbox, samples, with_ramp
from tests.support import cli, events_of

BEARINGS = {"g-0": -6, "new": 3}  # °C above the others. No sister's is as warm as the new machine's.


def machine(name, days, seed):
    return with_ramp(gearbox(days, seed), BEARING, BEARINGS.get(name, 0), start_day=-1, rise_days=1)


NEW = machine("new", 8, seed=9)


@pytest.fixture(scope="module")
def engine_path(tmp_path_factory):
    """It takes four days to commission a machine."""
    folder = tmp_path_factory.mktemp("sisters")
    frames = {f"g-{n}": machine(f"g-{n}", 30, n) for n in range(3)}
    pd.concat(frames, names=["machine"]).to_csv(folder / "all.csv")
    options = "--sisters --stream-column machine --condition load --condition air --set commissioning_days=4"
    cli("train", "--model", "linear", "--data", folder / "all.csv", "--out", folder, *options.split())
    return edgets.export(run=folder, out=folder / "gearbox.onnx")


def test_an_operator_follows_a_commissioning_and_starts_it_again(serve, page, engine_path, monkeypatch):
    monkeypatch.setattr("edgets_runtime.console.summary.wall_time", lambda: NEW.index[0].value // 1000)
    served = serve(edgets.load_engine(engine_path), rules={"silence": 3600})
    served.monitor.push(samples(NEW[: DAY + 3], "new") + samples(gearbox(1, seed=5), "g-1"))
    page.goto(served.url)
    expect(page.locator(".row .state")).to_have_text(["Commissioning: 25%", "Normal"])
    expect(page.locator("#counts")).to_have_text("Commissioning 1Normal 1")
    expect(page.locator("#heading")).to_contain_text(re.compile(r"Commissioning: 24\.\d h of 4 d of running"))
    button(page, "Compare").click()
    expect(page.locator('.ranking [aria-current="true"] .name')).to_have_text("new *")

    served.monitor.push(samples(NEW[DAY + 3 :], "new"))
    expect(page.locator(".row .state").first).to_have_text("New · Unlike its sisters")
    expect(page.locator(".event").first).to_contain_text(re.compile(r"No sister differs like this: bearing"))
    expect(page.locator(".event").last).to_contain_text("Commissioning: Commissioned. It differs most")
    expect(page.locator("progress")).to_have_count(0)

    button(page, "Commission again").click()
    expect(page.locator("dialog")).to_contain_text(re.compile("Slow faults go unseen.*open alarms stand"))
    page.get_by_label("Your name").fill(MARKUP)
    page.get_by_label("Comment", exact=True).fill("New bearing")
    button(page, "Commission").click()
    expect(page.locator("#events")).to_contain_text(
        re.compile(f"Started by {re.escape(MARKUP)}.*New bearing")
    )
    expect(page.locator(".row .state").first).to_have_text("New · Unlike its sisters · Commissioning: 0%")
    page.locator(".event").first.get_by_role("button", name="Acknowledge").click()
    expect(page.locator("#events")).to_contain_text("It ended when it was acknowledged.")
    expect(page.locator(".row .state").first).to_have_text("Commissioning: 0%")


def test_a_report_says_how_long_slow_faults_went_unseen(engine_path):
    monitor, console_api = desk_of(edgets.load_engine(engine_path))
    monitor.push(samples(NEW, "new") + samples(gearbox(8, seed=5), "g-1"))
    report = build_report(monitor, console_api._history, 6 * 24, end=NEW.index[-1].to_pydatetime())
    shares = {each.stream: each.commissioning for each in report.machines}
    assert shares == pytest.approx({"new": 2 / 6, "g-1": 0}, abs=0.01)
    text = report_page(report, timezone.utc).decode()
    assert re.search(r"100\.0% \(33\.\d% in commissioning\)", text)
    assert "not watched for slow faults: 1." in text
    assert "Unlike its sisters. No sister differs like this" in text


def test_an_alarm_says_that_the_sisters_moved_alike(engine_path):
    monitor, _ = desk_of(edgets.load_engine(engine_path))
    rows = [samples(with_ramp(machine(f"g-{n}", 6, 5 + n), WINDING, 12, 2, 3), f"g-{n}") for n in range(3)]
    monitor.push([each for moment in zip(*rows, strict=True) for each in moment])
    assert "2 of its 2 sisters moved alike" in sentence_of(events_of(monitor, "anomaly")[0])


def test_an_evaluation_says_how_long_each_machine_was_commissioned(engine_path, tmp_path):
    frames = {"g-1": gearbox(8, seed=5), "new": NEW, "newer": gearbox(2, seed=6)}
    pd.concat(frames, names=["machine"]).to_csv(tmp_path / "three.csv")
    found = json.loads(
        cli("evaluate", "--engine", engine_path, "--data", tmp_path / "three.csv", "--json").stdout
    )
    new, newer = found["tables"]["commissioning"]
    assert (new["share"], newer["share"]) == pytest.approx((0.5, 1), abs=0.02)
    assert (new["unusual"], newer["unusual"], newer["end"]) == ([BEARING], None, None)
    assert found["metrics"]["time_commissioning"] == pytest.approx(6 * 86_400, rel=0.1)
    assert found["metrics"]["alarms"] == 0
    means = {
        row["stream"]: row["difference"]
        for row in found["tables"]["differences"]
        if row["channel"] == BEARING
    }
    assert means == pytest.approx({"g-1": 0, "new": 0, "newer": 2}, abs=0.4)  # the sisters' mean is -2
    verdict = " ".join(found["verdict"])
    assert re.search(
        r"new spent [34][\d.]* d in commissioning, which is (49|50|48)\.\d% of its time", verdict
    )
    assert "ended before the commissioning of newer" in verdict
    assert f"Unlike any sister: new ({BEARING})" in verdict
