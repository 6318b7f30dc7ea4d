// The list of streams, and the one that is open.

const PAGE = 50; // streams or events
const FOLDED = 3; // events of a stream, until more are asked for
const HELD = 6; // of the channels behind an event that is opened
const POINTS = 1000; // of a chart
const COMPARED = 5; // alarms of a stream, for which similar ones are looked up
const COMPARED_EVERY = 10000; // milliseconds
const ALWAYS_FRESH = 2000; // seconds of a range, up to which its charts are fetched in every round

const fetchStream = (options) => call(`stream?${query({ name: view.stream, ...options })}`).catch((error) => {
  if (error.status !== 404) throw error;
  return null;
});

/** The event of the view. It may be older than those that come with its stream. Undefined if it is no longer kept. */
async function fetchEvent(detail) {
  const among = (entries) => entries?.find(({ event }) => event.id === view.event);
  return among(detail?.events) ?? among((await call(`event-log?${query({ search: view.event })}`, null, SEARCH_PATIENCE)).events);
}

/** Where an address that names only an event leads: to its stream at its time, or for a notice to the events page. */
async function viewOfEvent(engines) {
  const detail = await fetchStream({ points: 0 });
  const event = (await fetchEvent(detail))?.event;
  if (!event) tell("That event is no longer kept, so this is the stream as it is now.");
  if (!event?.engine) return { event: null, ...(event && eventsView({ search: event.id })) };
  return { stream: event.stream, hold: event.channels.slice(0, HELD), ...rangeOfEvent(event, detail?.summary?.time, engines) };
}

/** By id, the earlier alarms that are like each one that is opened, active or new. */
async function fetchSimilar(entries) {
  const wanted = entries.filter((entry) => entry.event.kind === "anomaly" && (entry.event.id === view.event || !entry.event.end || waits(entry)));
  const pairs = wanted.slice(0, COMPARED).map(async ({ event: { id } }) => [id, (await call(`events/${id}/similar`).catch(() => ({}))).similar]);
  return { of: Object.fromEntries(await Promise.all(pairs)), at: Date.now(), first: entries[0]?.event.id };
}

/** Charts of a long range are dear and change slowly, so they are fetched once a point, or once a minute. */
async function fetchDetail(anew, announcements) {
  const old = !anew && heard.detail?.stream === view.stream && heard.detail;
  const span = old && old.end - old.start;
  const kept = old && span > ALWAYS_FRESH && Date.now() - old.drawn < 1000 * Math.min(span / POINTS, 60) && old.news === announcements;
  const [detail, { acceptances }] = await Promise.all([
    fetchStream({ channel: [...view.pin, ...view.hold], ...rangeQuery(), points: kept ? 0 : POINTS }),
    call(`acceptances?${query({ stream: view.stream })}`),
  ]);
  if (!detail) return null;
  const focus = view.event && (old ? old.focus : await fetchEvent(detail));
  const { start, end, charts, marks, channels, drawn = Date.now(), news = announcements } = kept ? old : detail;
  const entries = eventsOf({ ...detail, focus });
  const fresh = old && Date.now() - old.similar.at < COMPARED_EVERY && old.similar.first === entries[0]?.event.id;
  const similar = fresh ? old.similar : await fetchSimilar(entries);
  return { ...detail, acceptances, focus, similar, start, end, charts, marks, channels, drawn, news };
}

function streamRow(summary) {
  const { stream, condition, watched, stale, unacknowledged, results, time, age, time_left: left } = summary;
  const abnormal = priorityOf(condition) || unacknowledged;
  const briefs = Object.values(results).map(briefResult);
  const limited = left != null && Object.values(results).every((result) => result.time_to_failure !== left);
  return h(
    `button.row${flags({ abnormal, stale, unwatched: !watched, waiting: unacknowledged })}`,
    { "data-key": stream, "data-action": "open", "data-stream": stream, "aria-current": String(stream === heard.detail?.stream) },
    mark(priorityOf(condition) ?? (stale && QUIET.includes(condition) ? "data" : null)),
    h("span.name", stream),
    h("span.age.muted", { title: timeText(time) }, ageText(age)),
    h("span.state", sentence(unacknowledged && "New", stateText(summary))),
    h("span.result.muted", watched && (limited ? `limit in ${duration(left)}` : sentence(...briefs))),
  );
}

function pager(shown, matches) {
  const turn = (text, offset) => h("button", { "data-action": "turn", "data-offset": offset, disabled: (offset < 0 || offset >= matches) && "" }, text);
  const place = h("span.muted", `${view.offset + 1} to ${view.offset + shown} of ${number(matches)}`);
  return matches > PAGE && [place, turn("Back", view.offset - PAGE), turn("Next", view.offset + PAGE)];
}

/** The `open` stream was asked for a moment after the list. Its row takes those figures, so that the two agree. */
function renderList({ streams, matches }, open) {
  const rows = streams.map((summary) => streamRow(summary.stream === open?.stream ? open : summary));
  show($("#list"), rows.length ? rows : h("p.muted", view.search ? "Nothing matches." : "No streams yet."));
  show($("#pages"), pager(streams.length, matches));
}

function similarLine({ event, similarity, label, comments }, stream) {
  const link = h("button.link", { "data-action": "openEvent", "data-id": event.id, "data-stream": event.stream }, `the alarm of ${timeText(event.start).slice(0, 16)}`);
  return h("p.similar", { "data-key": event.id },
    "Like ", link, event.stream !== stream && ` on ${event.stream}`, label && [", ", h("b", label)],
    h("span.muted", ` (${percent(similarity)} alike)`),
    comments.map((comment) => [" ", h("q", comment)]));
}

function eventLine(entry) {
  const { event, priority, title } = entry;
  const data = { "data-id": event.id, "data-stream": event.stream };
  return h(
    `div.event${flags({ ended: event.end, shelved: event.shelved, waiting: waits(entry), focus: event.id === view.event })}`,
    { "data-key": event.id },
    mark(priority),
    h("div",
      h("p", subjectTag(event), h("button.link", { "data-action": "openEvent", ...data, title: "Chart the time of this event" }, title), entry.sentence && `: ${entry.sentence}`),
      timeLeftText(event) && h("p", h("b", timeLeftText(event))),
      !event.end && [event.details.action, event.details.advice].map((advice) => advice && h("p", h("b", advice))),
      h("p.muted", sentence(eventState(entry), lasted(event), event.peak != null && `peak ${number(event.peak)}`, event.engine)),
      trail(event.actions),
      heard.detail.similar.of[event.id]?.map((each) => similarLine(each, event.stream))),
    h("span.buttons",
      !event.acknowledged && (isAlarm(priority) || !event.end) && actionButton("Acknowledge", "acknowledge", { "data-ids": event.id }),
      isAlarm(priority) && actionButton("Comment", "comment", data),
      isAlarm(priority) && actionButton("Label", "label", data),
      event.kind === "anomaly" && !event.end && heard.detail.accepting.includes(event.engine) && actionButton("Accept as normal", "accept", data)),
  );
}

function acceptanceLine({ id, stream, subject, end, shifts }) {
  return h("div.event", { "data-key": id },
    h("span.mark", h("i.key.accepted")),
    h("div", h("p", subjectTag({ subject }), h("b", "Accepted as normal"), ` since ${timeText(end)}: ${shiftsText(shifts)}`)),
    actionButton("Undo", "undo", { "data-id": id, "data-stream": stream }));
}

/** Why the figures below say nothing of how the stream is now, if so. */
function blindness(summary) {
  if (!summary) return "This stream is not being watched: it has ended or was retired.";
  if (summary.kinds.includes("silent")) return `This stream is not being watched: no data since ${timeText(summary.time)}. Nothing below says how it is now.`;
  if (!summary.watched) return "This stream is not being watched. A fault would raise no alarm until the events below have ended.";
  if (summary.stale) return `The newest reading is from ${timeText(summary.time)}, ${ageText(summary.age)} by the server's clock. Nothing below says how the stream is now.`;
  return summary.condition === "warming_up" && "This stream is not being watched yet: it is warming up.";
}

function renderHeading({ stream, summary, events, actions, units, commissionable }) {
  const waiting = events.filter(waits).map(({ event }) => event.id);
  const [shelved, blind] = [summary?.condition === "shelved", blindness(summary)];
  $("#detail").classList.toggle("unwatched", Boolean(summary && (!summary.watched || summary.stale)));
  show(
    $("#heading"),
    h("h2", stream),
    h("span.muted", summary && [stateText(summary), " · ", h("span.time", `last reading ${timeText(summary.time)}, ${ageText(summary.age)}`)]),
    summary && Object.keys(units).length > 0 && h("a", { href: `slopes?${query({ stream })}` }, "Show in the plan"),
    waiting.length > 1 && actionButton(`Acknowledge all ${waiting.length}`, "acknowledge", { "data-ids": waiting.join(" ") }),
    summary && actionButton(shelved ? "Unshelve" : "Shelve", shelved ? "unshelve" : "shelve", { "data-stream": stream }),
    summary && commissionable && actionButton("Commission again", "commission", { "data-stream": stream }),
    summary && actionButton("Retire", "retire", { "data-stream": stream }),
    shelved && h("div.whole", trail(actions.slice(-1))),
    blind && h("p.whole.blind", blind),
    summary && commissioningNotice(summary),
  );
}

/** The stream's events, led by the one that was opened, which may be older than those that the server lists. */
function eventsOf({ events, focus }) {
  const first = focus && (events.find(({ event }) => event.id === focus.event.id) ?? focus);
  return first ? [first, ...events.filter((entry) => entry !== first)] : events;
}

function renderCharts(detail) {
  const { summary, marks, acceptances, start, end, channels } = detail;
  const accepted = acceptances.filter(({ state }) => state !== "undone").map((each) => ({ kind: "accepted", start: seconds(each.end), end: seconds(each.end) }));
  const unconcerned = (event) => event.subject && channels.filter((name) => !event.channels.includes(name));
  const events = eventsOf(detail).filter(({ priority }) => priority).map(({ event, priority }) => (
    { start: seconds(event.start), end: seconds(event.end ?? summary?.time), priority, except: unconcerned(event) }));
  events.sort((one, other) => other.priority.localeCompare(one.priority)); // the worst on top
  charts.live = isLive();
  const asked = view.seconds || !isLive() ? [start, end] : [];
  const shown = detail.charts.filter(({ title }) => !view.only || !view.pin.length || view.pin.includes(title) || !channels.includes(title));
  charts.show(view.difference ? shown.map(asDifference) : shown, [...marks, ...events, ...accepted], asked);

  const kinds = new Set([...marks, ...accepted].filter((each) => each.end >= start && each.start <= end).map(({ kind }) => kind));
  const hint = detail.charts.length ? "Drag across a chart to zoom in." : "The history has nothing of this stream in this range.";
  show($("#legend"), [...kinds].map((kind) => h("span", h(`i.key.${kind}`), MARKS[kind])), h("span", hint));
  renderSensors(detail);
}

function renderDetail(detail) {
  $("#stream").hidden = !detail;
  if (!detail) return show($("#heading"), h("p.muted", view.stream == null ? "Waiting for the first sample." : `There is no stream ${view.stream}.`));
  renderHeading(detail);
  const events = eventsOf(detail);
  const batch = events.find(({ event }) => event.kind === "prediction")?.event;
  const results = Object.entries({ ...(batch && { [batch.engine]: batch.details }), ...detail.summary?.results });
  show($("#measures"), results.flatMap(([engine, result]) => tiles(engine, result, detail)).map(
    ([title, value, print]) => h("div", h("h3", title), h("b", value), h("p.muted", print))));

  const shown = view.unfolded ? events.length : Math.max(FOLDED, events.filter(({ event }) => !event.end).length);
  const more = view.unfolded ? "Show fewer" : `Show ${events.length - shown} more`;
  show($("#events"),
    events.slice(0, shown).map(eventLine),
    detail.acceptances.filter(({ state }) => state === "in_force").map(acceptanceLine),
    (view.unfolded || events.length > shown) && h("button", { "data-action": "unfold" }, more));
  renderCharts(detail);
  renderRange(detail);
  renderComparison(detail);
}

/** Pins stay from one stream to the next, for sister machines. A range stays if it is one of the buttons'. */
async function openStream(stream, event = null) {
  const seconds = !event && Object.values(SPANS).includes(view.seconds) ? view.seconds : null;
  await go({ page: "streams", stream, event, ...NO_RANGE, seconds, hold: [], unfolded: false });
  $("#detail").scrollTo(0, 0);
}

onActions({
  open: ({ stream }) => openStream(stream),
  openEvent: ({ stream, id }) => openStream(stream, id),
  unfold: () => go({ unfolded: !view.unfolded }, { replace: true }),
  skip: () => $("#detail").focus(),
});

$("#search").addEventListener("input", ({ target }) => go({ search: target.value, offset: 0 }, { replace: Boolean(view.search) }));
$("nav").addEventListener("keydown", (event) => {
  const stops = [$("#search"), ...$("#list").children];
  const next = stops[stops.indexOf(event.target) + ({ ArrowUp: -1, ArrowDown: 1 }[event.key] ?? NaN)];
  if (!next) return;
  event.preventDefault();
  next.focus();
});
