// One sensor on every machine that the open stream's detector watches.

const LEAST_PAUSE = 3000; // milliseconds between two fetches of one comparison
const LONGEST_PAUSE = 60000; // if the range has not moved on by a period

const sisters = { asked: null, at: 0, took: 0, end: 0, waiting: false, comparison: null, problem: null, chart: null };

/** It reads many histories, and may take seconds. So no round waits for it, and new alarms show as soon as ever. */
async function fetchComparison({ stream, start, end }) {
  const asked = JSON.stringify([stream, view.compare, rangeQuery()]);
  if (asked !== sisters.asked) Object.assign(sisters, { asked, at: 0, comparison: null, problem: null });
  const moved = !sisters.comparison || Math.abs(end - sisters.end) >= sisters.comparison.period;
  if (sisters.waiting || Date.now() - sisters.at < Math.max(moved ? LEAST_PAUSE : LONGEST_PAUSE, 10 * sisters.took)) return;
  sisters.waiting = true;
  const began = Date.now();
  const answer = await call(`comparison?${query({ name: stream, channel: view.compare, start: isoText(start), end: isoText(end) })}`, null, SEARCH_PATIENCE).then(
    (comparison) => ({ comparison, problem: null }),
    ({ status, message }) => ({ comparison: null, problem: status ? message : "The server did not answer." }));
  sisters.waiting = false;
  if (asked === sisters.asked) Object.assign(sisters, answer, { at: Date.now(), took: Date.now() - began, end });
  render();
}

function renderComparison(detail) {
  const { stream, comparable } = detail;
  const open = comparable.includes(view.compare);
  $("#compare").hidden = !comparable.length;
  $("#compare").setAttribute("aria-pressed", open);
  $("#comparison").hidden = !open;
  if (!open) return;
  if (!changed) fetchComparison(detail); // else `detail` is of the view before
  const { comparison, problem } = sisters;
  show($("#compared"), comparable.map((name) => h("option", { "data-key": name, value: name }, name)));
  $("#compared").value = view.compare;
  show($("#comparison-state"), problem ?? (!comparison && "Reading the machines' histories…"));
  $("#sisters").classList.toggle("outdated", !comparison);
  if (!comparison) return;
  sisters.chart ??= new ComparisonChart($("#sisters"), clock, { onZoom: charts.onZoom });
  sisters.chart.compare(comparison, stream, shownRange(detail));
}

onActions({
  /** It starts with the first sensor that is charted, which is pinned, or behind an alarm, or furthest from expected. */
  compare() {
    const { comparable } = heard.detail;
    const first = chartedChannels().find((name) => comparable.includes(name)) ?? comparable[0];
    return go({ compare: comparable.includes(view.compare) ? null : first });
  },
  openSister: ({ stream }) => go({ stream, event: null }),
});

$("#compared").addEventListener("change", ({ target }) => go({ compare: target.value }));
