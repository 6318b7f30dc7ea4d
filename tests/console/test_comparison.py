"""One sensor on all the machines of a detector: on the console, and in an evaluation."""

import json
import re

import httpx
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import edgets
from edgets_runtime.pages.comparison import PERIODS, Differences, Sensor, compare
from tests.console.browsing import button, is_drawn
from tests.console.stand_ins import MARKUP
from tests.detect.plant import BEARING, OIL, WINDING, gearbox, samples, with_ramp
from tests.support import cli

SENSOR = Sensor("x", None, band=1)


@pytest.fixture(scope="module")
def engine_path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gearbox")
    run = edgets.train("linear", gearbox(40, seed=0), out=folder, progress=False, condition=["load", "air"])
    return edgets.export(run=run, out=folder / "gearbox.onnx")


def fleet(count, days=2):
    """The winding of g-2 runs 8 °C hot throughout, and that of the last machine 3 °C cold."""
    frames = {
        name: gearbox(days, seed)
        for seed, name in enumerate([*(f"g-{n}" for n in range(1, count)), MARKUP], 1)
    }
    for name, size in (("g-2", 8), (MARKUP, -3)):
        frames[name] = with_ramp(frames[name], WINDING, size, start_day=-1, rise_days=1)
    return frames


def ranking(page):
    rows = page.locator(".ranking button")
    values = [float(each.replace("\N{MINUS SIGN}", "-")) for each in rows.locator(".value").all_inner_texts()]
    return dict(zip(rows.locator(".name").all_inner_texts(), values, strict=True))


def test_machines_that_are_read_at_other_moments_share_their_periods():
    times = 60.0 * np.arange(10_000)
    late, nothing = times[5000:] + 17, np.empty(0)
    machines = [Differences("a", times, times / 600), Differences("b", late, 0 * late - 2)]
    found = compare(SENSOR, [*machines, Differences("c", nothing, nothing)], 60, 3)
    a, b, c = (np.array(each.values) for each in found.machines)
    x = np.array(found.x)
    assert (found.period, len(x)) == (42 * 60, PERIODS - 1)
    assert a[:-1] == pytest.approx((x[:-1] + 20.5 * 60) / 600, abs=1e-3)
    assert np.isnan(b[x + found.period <= late[0]]).all()
    assert (b[x + found.period > late[0]] == -2).all()
    assert np.isnan(c).all()


@pytest.mark.parametrize(("step", "every"), [(0.1, 1), (60, 30)])
def test_no_period_is_empty_for_want_of_a_reading(step, every):
    times = 1.8e9 + step * np.arange(200)
    values = np.where(np.arange(200) % every, np.nan, np.arange(200))
    [machine] = compare(SENSOR, [Differences("a", times, values)], step, 1).machines
    assert machine.values == [*range(0, 200, every)]


def test_the_route_gives_the_nearest_machines_and_refuses_the_rest(serve, engine_path, monkeypatch):
    monkeypatch.setattr("edgets_runtime.console.comparison.MOST_MACHINES", 3)
    served = serve(edgets.load_engine(engine_path), rules={"silence": 3600})
    with httpx.Client(base_url=served.url, trust_env=False) as client:

        def get(name, channel=WINDING, **others):
            return client.get("/v1/comparison", params={"name": name, "channel": channel, **others})

        for name, frame in fleet(12, days=0.5).items():
            served.monitor.push(samples(frame, name))
            assert get("g-1").status_code == (404 if name == "g-1" else 200)
        found = get("g-10").json()
        assert [each["stream"] for each in found["machines"]] == ["g-9", "g-10", "g-11"]
        assert (found["total"], found["unit"], found["period"]) == (12, "°C", 600)
        means = [np.mean(each["values"]) for each in get(MARKUP).json()["machines"]]
        assert means == pytest.approx([-3, 0, 8], abs=1)
        assert [each["values"] for each in get("g-1", end="2020-01-01").json()["machines"]] == [[None]] * 3
        assert [get(*each).status_code for each in [("g-1", "load"), ("g-1", "y"), ("g-99",)]] == [404] * 3
        assert get("g-1", start="soon").status_code == 400


def test_the_console_compares_fifty_machines(serve, page, engine_path):
    served, frames = serve(edgets.load_engine(engine_path), rules={"silence": 3600}), fleet(50, days=1)
    served.monitor.push(samples(frames.pop("g-2"), "g-2"))
    page.goto(served.url)
    expect(page.locator("#heading h2")).to_have_text("g-2")
    expect(page.locator("#compare")).to_be_hidden()
    served.monitor.push([each for name, frame in frames.items() for each in samples(frame, name)])

    button(page, "Compare").click()
    rows, legend = page.locator(".ranking button"), page.locator("#comparison .readout")
    expect(rows).to_have_count(50)
    expect(page.get_by_label("Sensor to compare")).to_have_value(WINDING)
    expect(rows.first).to_have_attribute("aria-current", "true")
    expect(legend).to_contain_text(f"g-2 {MARKUP} the rest median of the others")
    found = ranking(page)
    assert [*found][::49] == ["g-2", MARKUP]
    assert (found["g-2"], found[MARKUP]) == pytest.approx((8, -3), abs=1)
    assert is_drawn(page, "less expected")

    rows.filter(has_text="g-17").hover()
    expect(legend).to_contain_text("g-2 g-17")
    rows.filter(has_text="g-17").click()
    expect(page.locator("#heading h2")).to_have_text("g-17")
    page.get_by_label("Sensor to compare").select_option(OIL)
    page.reload()
    expect(page.locator("#comparison strong")).to_have_text(f"{OIL}, less expected")
    expect(page.locator('.ranking [aria-current="true"]')).to_contain_text("g-17")
    assert max(map(abs, ranking(page).values())) < 1
    button(page, "Compare").click()
    expect(page.locator("#comparison")).to_be_hidden()


def test_an_evaluation_compares_two_machines(page, engine_path, tmp_path):
    frames = {"a": gearbox(4, seed=1), "b": with_ramp(gearbox(4, seed=2), BEARING, 6, 2, 0.01)}
    pd.concat(frames, names=["machine"]).to_csv(tmp_path / "two.csv")
    command = (
        "evaluate",
        "--engine",
        engine_path,
        "--data",
        tmp_path / "two.csv",
        "--stream-column",
        "machine",
    )
    assert re.search(r"Highest +On\nbearing \[°C\] +°C +\S+ +a +\S+ +[23]\.\d+ +b\n", cli(*command).stdout)
    tables = json.loads(cli(*command, "--json", "--report", tmp_path / "report.html").stdout)["tables"]
    means = {row["stream"]: row["difference"] for row in tables["differences"] if row["channel"] == BEARING}
    assert means == pytest.approx({"b": 3, "a": 0}, abs=0.5)
    assert {row["channel"] for row in tables["extremes"]} == {BEARING, OIL, WINDING, "current"}

    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#comparison .readout")).to_have_text("b a normal band ")
    assert ranking(page) == pytest.approx(means, abs=0.06)
    page.locator("#comparison .u-over").scroll_into_view_if_needed()
    box = page.locator("#comparison .u-over").bounding_box()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 20, steps=3)
    page.mouse.up()
    assert ranking(page) == pytest.approx({"b": 6, "a": 0}, abs=0.6)
    page.locator(".ranking button").last.click()
    expect(page.get_by_label("Stream")).to_have_value("a")
    page.locator("#differences tr", has_text=OIL).filter(has_text=re.compile(r"°Cb")).click()
    expect(page.get_by_label("Stream")).to_have_value("b")
    expect(page.locator("#comparison strong")).to_have_text(f"{OIL}, less expected")
