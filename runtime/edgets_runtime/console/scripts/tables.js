// The pages of all events and of all acceptances.

const SEARCH_PATIENCE = 60000; // milliseconds, for a search of every stored event
const SEARCH_PAUSE = 3000; // at least, between searches that nobody asked for
const ACCEPTANCE_STATES = { in_force: "In force", undone: "Undone", superseded: "Superseded" };

const backwards = ({ from, to }) => to >= "1970" && from > to; // a year is typed a digit at a time

/** The dates are whole days in the browser's zone. */
function logQuery(more) {
  const { from, to, ...filters } = Object.fromEntries(new FormData($("#filters")));
  const moment = (day, time) => (day >= "1970" ? isoText(seconds(`${day}T${time}`)) : null);
  return `event-log?${query({ ...filters, start: moment(from, "00:00:00"), end: moment(to, "23:59:59.999"), ...more })}`;
}

function setFilters(filters) {
  for (const name of FILTERS) $("#filters").elements[name].value = filters[name] ?? "";
}

/** The view of the events that match these filters alone. */
function eventsView(filters) {
  setFilters(filters);
  return { page: "events", filters, offset: 0 };
}

/** A search reads every event. So it is repeated only for news, or for an open event, whose words change with no news. */
async function fetchLog(anew, news) {
  if (backwards(view.filters)) return { events: [], matches: 0 };
  const [old, began] = [heard.log, Date.now()];
  if (!anew && old && (began < old.again || (old.news === news && old.events.every(({ event }) => event.end)))) return old;
  const log = await call(logQuery({ offset: view.offset, limit: PAGE }), null, SEARCH_PATIENCE);
  return { ...log, news, again: Date.now() + Math.max(SEARCH_PAUSE, 10 * (Date.now() - began)) };
}

const table = (titles, rows, nothing) => (rows.length ? h("table", h("thead", h("tr", titles.map((title) => h("th", title)))), h("tbody", rows)) : h("p.muted", nothing));

function logRow(entry) {
  const { event, priority, title } = entry;
  const name = event.engine ? h("button.link", { "data-action": "openEvent", "data-id": event.id, "data-stream": event.stream }, event.stream) : event.stream;
  return h(
    `tr${flags({ ended: event.end, shelved: event.shelved, waiting: waits(entry) })}`,
    { "data-key": event.id },
    h("td", mark(priority)),
    h("td.time", timeText(event.start)),
    h("td.time", event.end ? event.end !== event.start && duration(seconds(event.end) - seconds(event.start)) : h("b", "active")),
    h("td.name", name),
    h("td.words", subjectTag(event), h("b", title), entry.sentence && `: ${entry.sentence}`, h("p.muted", sentence(entry.urgency && `${entry.urgency} priority`, timeLeftText(event)))),
    h("td.words", trail(event.actions), waits(entry) && actionButton("Acknowledge", "acknowledge", { "data-ids": event.id }),
      " ", isAlarm(priority) && actionButton("Label", "label", { "data-id": event.id })),
  );
}

function renderLog({ events, matches }) {
  show($("#dates-problem"), backwards(view.filters) && "From is after To, so no event can match.");
  show($("#log"), table(["", "Start", "Lasted", "Stream", "What", "Who did what"], events.map(logRow), "No event matches."));
  show($("#log-pages"), pager(events.length, matches) || h("span.muted", count(matches, "event")));
}

function acceptanceRow({ id, stream, subject, state, end, shifts, time, by, comment, undone }) {
  return h("tr", { "data-key": id },
    h("td.time", timeText(end)),
    h("td.name", h("button.link", { "data-action": "open", "data-stream": stream }, stream)),
    h("td.words", subjectTag({ subject }), shiftsText(shifts)),
    h("td.words", trail([{ action: "accept", time, by, comment, details: {} }, ...(undone ? [undone] : [])])),
    h("td.time", ACCEPTANCE_STATES[state] ?? state),
    h("td", state === "in_force" && actionButton("Undo", "undo", { "data-id": id, "data-stream": stream })));
}

function renderAcceptances(acceptances) {
  const titles = ["Normal since", "Stream", "How far normal moved", "Who and why", "State", ""];
  show($("#acceptances"), table(titles, acceptances.map(acceptanceRow).reverse(), "No alarm has been accepted as normal."));
}

/** A plain link could not carry the token. */
async function download(path, what) {
  try {
    const url = URL.createObjectURL(await (await request(path, null, SEARCH_PATIENCE)).blob());
    h("a", { href: url, download: `${what}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(url), SEARCH_PATIENCE);
  } catch (error) {
    tell(`The ${what} were not exported: ${error.message}`);
  }
}

onActions({
  exportEvents: () => download(logQuery({ format: "csv" }), "events"),
  exportLabels: () => download("labels?format=csv", "labels"),
});

$("#filters").addEventListener("input", ({ target }) =>
  go({ filters: Object.fromEntries(new FormData($("#filters"))), offset: 0 }, { replace: target.matches("input") && Boolean(view.filters[target.name]) }));
$("#filters").addEventListener("submit", (event) => event.preventDefault());
