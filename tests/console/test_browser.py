"""The console in Chromium, against the real application."""

import csv
import re
import socket
from datetime import UTC, datetime, timedelta

from playwright.sync_api import expect

from edgets.demo.slope import Point, simulate
from edgets_runtime.monitor import Assignment
from edgets_runtime.site.parsing import read_site
from tests.console.browsing import button, chart, is_drawn
from tests.console.stand_ins import MARKUP, classifier, forecaster, slope_engine, soft_sensor
from tests.support import BEARING, at, events_of, pump_samples


def alarming(stream):
    return pump_samples(200, stream=stream, faults=[BEARING])[:150]


def site_of(tmp_path, text):
    (tmp_path / "site.toml").write_text(text)
    mistakes = []
    site = read_site(tmp_path / "site.toml", mistakes)
    assert not mistakes
    return site


def test_an_operator_acknowledges_labels_and_shelves(serve, page, pump_engine, tmp_path):
    served = serve(pump_engine, classifier(tmp_path))
    served.monitor.push([*pump_samples(40, stream="a quiet one"), *alarming(MARKUP)])
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(served.url)

    expect(page.locator(".row .name")).to_have_text([MARKUP, "a quiet one"])
    expect(page.locator("#events")).to_contain_text(
        re.compile(f"Anomaly: vibration was .* above normal.*It looks like {re.escape(MARKUP)}")
    )
    expect(page.locator("#health")).to_contain_text("onnxruntime on cpu")
    expect(page).to_have_title("1 new · edgets")
    assert is_drawn(page, "Score of linear")

    button(page, "Acknowledge").click()
    expect(page).to_have_title("edgets")
    button(page, "Label").click()
    page.get_by_label("What was it?").fill("<b>worn</b>")
    button(page, "Save").click()
    expect(page.locator("#banner")).to_contain_text("has learned <b>worn</b>")
    button(page, "Shelve").click()
    button(page, "Shelve").click()
    expect(page.locator("#counts")).to_contain_text("Shelved 1")
    [event] = events_of(served.monitor, "anomaly")
    assert (event.acknowledged, event.label, event.shelved) == (True, "<b>worn</b>", True)
    button(page, "Unshelve").click()
    expect(page.locator("#counts")).to_contain_text("High 1")
    assert all(url.startswith(served.url) for url in requests)


def test_with_no_classifier_a_new_alarm_shows_a_sisters_label(serve, page, pump_engine):
    served = serve(pump_engine)
    served.monitor.push(pump_samples(300, stream=MARKUP, faults=[BEARING]))
    page.goto(served.url)
    button(page, "Label").click()
    page.get_by_label("What was it?").fill("<b>worn</b>")
    page.get_by_label("Comment", exact=True).fill(MARKUP)
    button(page, "Save").click()
    expect(page.locator("#banner")).to_contain_text("Labelled <b>worn</b>.")

    served.monitor.push([each | {"time": each["time"] + timedelta(days=1)} for each in alarming("sister")])
    page.locator(".row", has_text="sister").click()
    expect(page.locator(".similar")).to_have_text(
        re.compile(
            rf"Like the alarm of .* on {re.escape(MARKUP)}, <b>worn</b> \(\d+% alike\) {re.escape(MARKUP)}"
        )
    )
    page.locator(".similar button").click()
    expect(page.locator("#heading h2")).to_have_text(MARKUP)

    button(page, "Events").click()
    page.locator("tr", has_text="sister").get_by_role("button", name="Label").click()
    page.get_by_label("A false alarm").check()
    button(page, "Save").click()
    expect(page.locator("#log")).to_contain_text("It was a false alarm.")
    with page.expect_download() as download:
        button(page, "Export labels").click()
    with download.value.path().open(encoding="utf-8-sig") as file:
        rows = [(each["stream"], each["label"], bool(each["end"])) for each in csv.DictReader(file)]
    assert rows == [(MARKUP, "<b>worn</b>", True), ("sister", "false alarm", False)]


def test_slopes_forecasts_and_batches_on_a_tablet(serve, page):
    zones = {"zones": {"wall": {"points": ["P*"]}}}
    served = serve(
        Assignment(slope_engine(), zones),
        Assignment(forecaster(), streams=["f"]),
        Assignment(soft_sensor(), streams=["b"]),
    )
    points = {"P1": Point(behaviour="stable"), "P2": Point(behaviour="failing", size=400, thermal=0)}
    served.monitor.push(simulate(points, 8, step_minutes=60).samples()[:-8])
    for stream in "fb":
        served.monitor.push(
            {"stream": stream, "time": at(i), "values": {MARKUP: i, "batch_end": i == 9}} for i in range(10)
        )
    page.set_viewport_size({"width": 768, "height": 1024})
    page.goto(served.url)

    expect(page.locator(".row .name")).to_have_text(["P2", "wall", "f", "P1"])
    expect(page.locator("#measures")).to_contain_text(
        re.compile(r"Trigger level1Red.*Time to failure[\d.]+ h")
    )
    assert is_drawn(page, "Inverse velocity")
    assert button(page, "Acknowledge").bounding_box()["height"] >= 44
    assert page.evaluate("document.documentElement.scrollWidth") == 768
    page.get_by_role("button", name="Acknowledge all").tap()
    expect(page.locator('.row[data-stream="P2"] .state')).to_have_text("Red level · Old data")
    page.locator('.row[data-stream="wall"]').tap()
    expect(page.locator("#measures")).to_contain_text("by P2")
    page.locator('.row[data-stream="f"]').tap()
    expect(chart(page, MARKUP)).to_contain_text("90% interval")
    button(page, "Events").tap()
    button(page, "b").tap()
    expect(page.locator("#measures")).to_contain_text("90% within")
    assert is_drawn(page, "Attention")


def test_among_a_thousand_streams_the_alarm_comes_first(serve, page, pump_engine):
    served = serve(pump_engine)
    [first] = pump_samples(1)
    served.monitor.push(
        [*(first | {"stream": f"pump-{number}"} for number in range(999)), *alarming("pump-999")]
    )
    page.goto(served.url)

    expect(page.locator("#pages")).to_contain_text("1 to 50 of 1,000")
    expect(page.locator(".row .name").first).to_have_text("pump-999")
    expect(page.locator(".row")).to_have_count(50)
    button(page, "Next").click()
    expect(page.locator(".row .name").first).to_have_text("pump-49")
    page.get_by_label("Find a stream").fill(" -777 PUMP ")
    expect(page.locator(".row .name")).to_have_text(["pump-777"])
    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#heading h2")).to_have_text("pump-777")


def test_old_data_does_not_read_as_normal_and_alarms_are_counted(serve, page, pump_engine):
    served, now = serve(pump_engine, rules={"silence": 3600}), datetime.now(UTC)
    long_name = "Concentrator/Grinding/Line 2/Ball mill discharge/Cyclone feed pump {}/Drive end"
    for name, age in (("A", timedelta(0)), ("B", timedelta(days=45))):
        samples = pump_samples(40, stream=long_name.format(name))
        served.monitor.push(
            each | {"time": each["time"] - samples[-1]["time"] + now - age} for each in samples
        )
    twice = pump_samples(260, faults=[BEARING])
    served.monitor.push([*twice, *(each | {"time": at(260 + row)} for row, each in enumerate(twice))])
    waiting = len(events_of(served.monitor, "anomaly"))
    page.goto(served.url)

    expect(page.locator(".row .state")).to_have_text(["New · Alarm ended · Old data", "Old data", "Normal"])
    expect(page.locator(".row .age").nth(1)).to_have_text("45 d ago")
    assert page.locator(".row .name").nth(1).evaluate("name => name.scrollWidth <= name.clientWidth")
    expect(page.locator("#counts")).to_contain_text("Old data 1Normal 1")
    page.locator(".row").nth(1).click()
    expect(page.locator("#heading")).to_contain_text("45 d ago by the server's clock")
    assert waiting > 1
    button(page, f"{waiting} alarms to acknowledge").click()
    expect(page.locator("#log tbody tr")).to_have_count(waiting)


def test_an_open_events_page_follows_an_alarm_that_grows(serve, page, pump_engine):
    served, samples = serve(pump_engine, rules={"silence": 3600}), alarming("pump")
    served.monitor.push(samples[:115])
    page.goto(f"{served.url}?page=events")
    expect(page.locator("#log")).to_contain_text(re.compile(r"vibration was \d\.\d+ above"))
    served.monitor.push(
        each | {"values": each["values"] | {"vibration": each["values"]["vibration"] + 20}}
        for each in samples[115:]
    )
    expect(page.locator("#log")).to_contain_text(re.compile(r"vibration was \d\d\.\d+ above"))


def test_a_source_shows_its_last_refusals(serve, page, pump_engine, tmp_path):
    (tmp_path / "<i>notes.csv").write_text("Remember to grease the pump.\n")
    site = site_of(tmp_path, '[[sources]]\ntype = "file"\nname = "logger"\nfolder = "."\npattern = "*.csv"')
    page.goto(serve(pump_engine, sources=site.sources).url)
    expect(page.locator("#health .refused")).to_contain_text("<i>notes.csv")
    expect(page.locator("#banner")).to_contain_text("source logger unreadable_file")


def test_stale_data_a_dead_source_and_a_lost_server_are_plain(serve, page, pump_engine, tmp_path):
    with socket.socket() as deaf:  # a port of our own, on which nothing listens
        deaf.bind(("127.0.0.1", 0))
        url = f"mqtt://127.0.0.1:{deaf.getsockname()[1]}"
        site = site_of(tmp_path, f'[[sources]]\ntype = "mqtt"\nname = "plant"\nurl = "{url}"')
        served = serve(pump_engine, rules={"silence": 0.1}, sources=site.sources)
        served.monitor.push(alarming("pump"))
        page.goto(served.url)

        expect(page.locator(".row.unwatched")).to_contain_text(
            re.compile("Not being watched · Anomaly.* · No data")
        )
        expect(page.locator("#counts")).to_contain_text("1 not being watched")
        expect(page.locator("#heading")).to_contain_text(
            "not being watched: no data since 2026-01-01 00:02:29"
        )
        expect(page.locator("#health")).to_contain_text("plant mqtt source · DOWN")
        page.context.set_offline(True)
        expect(page.locator("#banner")).to_contain_text("No connection to the server. This screen is frozen")
        expect(button(page, "Acknowledge")).to_be_disabled()
        page.context.set_offline(False)
        expect(page.locator("#banner")).not_to_contain_text("No connection")
        button(page, "Retire").click()
        name = page.locator("dialog").get_by_label("Your name")
        name.fill("  ")
        assert name.evaluate("input => input.validationMessage") == "Give your name."
        name.fill("Ana")
        button(page, "Retire").click()
        expect(page.locator("#heading")).to_contain_text("it has ended or was retired")
        expect(page.locator("#events")).to_contain_text("Retired by Ana")
        assert is_drawn(page, "vibration")


def test_the_read_token_looks_and_the_write_token_acts(serve, page, pump_engine, tmp_path, monkeypatch):
    monkeypatch.setenv("WRITE", "wrîte✓")
    monkeypatch.setenv("READ", "read")
    site = site_of(tmp_path, '[server]\nwrite_token = { env = "WRITE" }\nread_token = { env = "READ" }')
    served = serve(pump_engine, server=site.server)
    served.monitor.push(alarming("pump"))
    page.goto(served.url)

    def sign_in(token):
        page.get_by_label("Token").fill(token)
        page.locator("#confirm").click()

    sign_in("wrong")
    expect(page.locator("#refusal")).to_contain_text("does not take that token")
    expect(page.locator(".row")).to_have_count(0)
    sign_in("read")
    button(page, "Acknowledge").click()
    expect(page.locator("#refusal")).to_contain_text("needs the write token")
    assert not events_of(served.monitor, "anomaly")[0].acknowledged
    sign_in("mistyped")
    expect(page.locator("#refusal")).to_contain_text("does not take that token")
    page.reload()  # the reader is still signed in

    button(page, "Comment").click()
    page.get_by_label("Comment", exact=True).fill("Fitter called")
    button(page, "Save").click()
    sign_in("wrîte✓")
    expect(page.locator("#events")).to_contain_text("Fitter called")
    button(page, "Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()


def test_a_double_click_acts_once_and_a_failed_save_keeps_what_was_typed(serve, page, pump_engine):
    served = serve(pump_engine)
    served.monitor.push(alarming("pump"))
    page.goto(served.url)
    button(page, "Acknowledge").dblclick(delay=40)
    expect(page.locator("#events")).to_contain_text("acknowledged")

    page.route("**/acknowledge", lambda route: route.abort(), times=1)
    button(page, "Comment").click()
    page.get_by_label("Comment", exact=True).fill("Seal replaced")
    button(page, "Save").click()
    expect(page.locator("#refusal")).to_contain_text("may not have been done")
    button(page, "Save").dblclick()
    expect(page.locator("#events")).to_contain_text("Seal replaced")
    [event] = events_of(served.monitor, "anomaly")
    assert [each.comment for each in event.actions] == [None, "Seal replaced"]
