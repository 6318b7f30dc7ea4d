// The report. All figures come worded from report.py; this lays them out, and leads from rows to charts.

const PIXELS = 3; // for each mean

/** A year of readings would be a black band that hides the expected values. So a chart that has the extremes
 * of its readings draws means, over as many points as the zoom calls for. */
class MeanCharts extends Charts {
  show(charts, spans) {
    this.full = charts;
    super.show(charts, spans);
    this.zoom(this.view);
  }

  zoom(view) {
    this.view = view;
    const [first, last] = view ?? this.whole;
    this.panels.forEach((panel, index) => {
      const full = this.full[index];
      const width = ((last - first) * PIXELS) / this.size(panel).width;
      const chart = (panel.chart = full.lines.some(({ style }) => style === "least") ? means(full, width) : full);
      panel.plot.setData([chart.x, ...chart.lines.map((line) => line.values)]);
    });
  }
}

/** As `_in_blocks` in expected.py, for blocks of time. The first two lines are the expected values and the readings. */
function means(chart, width) {
  const blocks = [];
  chart.x.forEach((time, index) => (time < chart.x[blocks.at(-1)?.[0]] + width ? blocks.at(-1).push(index) : blocks.push([index])));
  const paired = (index) => chart.lines[0].values[index] != null && chart.lines[1].values[index] != null;
  const used = blocks.map((block) => (block.some(paired) ? block.filter(paired) : block));
  const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
  const lines = chart.lines.map((line) => {
    const join = { least: (values) => Math.min(...values), most: (values) => Math.max(...values) }[line.style] ?? mean;
    const known = used.map((block) => block.map((index) => line.values[index]).filter((value) => value != null));
    return { ...line, values: known.map((values) => (values.length ? join(values) : null)) };
  });
  return { ...chart, x: blocks.map(([index]) => chart.x[index]), lines };
}

const report = JSON.parse($("#data").textContent);
const views = new Map(report.views);
const clock = report.zone && new Clock(report.zone);
const charts = new MeanCharts($("#charts"), clock, { height: 160, onZoom: zoom });
const sisters = new ComparisonChart($("#sisters"), clock, { onZoom: zoom });
const sweep = report.tables.find((table) => table.key === "thresholds");
const EARLY = ["faults", "levels", "classes", "confusion", "channels", "commissioning"]; // above the charts
let tried = null; // the row of `sweep` that the charts show

function table(columns, cells, attributes = () => ({})) {
  const cell = (tag) => (text, index) => h(`${tag}.${columns[index].style}`, text);
  const head = h("thead", h("tr", columns.map(({ title }) => title).map(cell("th"))));
  return h("table", head, h("tbody", cells.map((row, index) => h("tr", attributes(index), row.map(cell("td"))))));
}

function tableSection({ key, title, caption, columns, cells, links }) {
  const attributes = (row) => {
    const action = key === "thresholds" ? "tryThreshold" : views.has(links[row].stream) && "look";
    return action ? { "data-action": action, "data-table": key, "data-row": row, tabindex: 0, class: links[row].in_use && "in-use" } : {};
  };
  const marked = cells.map((row, index) => (links[index].in_use ? [`${row[0]} (in use)`, ...row.slice(1)] : row));
  const element = table(columns, marked, attributes);
  if (key === "confusion") [...element.tBodies[0].rows].forEach(shade);
  const hint = key === "thresholds" && " Click a row to see its alarms in the charts.";
  return h("section", { id: key }, h("h2", title), h("p.muted", caption, hint), h("div.scroll", element));
}

/** Each count by its share of the row. */
function shade(row) {
  const cells = [...row.cells].slice(1);
  const counts = cells.map((cell) => Number(cell.textContent.replaceAll(",", "")));
  const total = counts.reduce((sum, count) => sum + count);
  cells.forEach((cell, index) => {
    const share = counts[index] / total;
    cell.style.background = `rgb(40 70 110 / ${share && 0.08 + 0.85 * share})`;
    cell.style.color = share > 0.55 ? "#fff" : share ? "" : colour("rule");
  });
}

function draw() {
  const view = views.get($("#stream").value);
  let [shown, spans] = [view.charts, view.spans];
  if (tried != null) {
    const { threshold } = sweep.links[tried];
    const moved = (line) => (line.style === "limit" ? { ...line, values: line.values.map(() => threshold) } : line);
    shown = [{ ...shown[0], lines: shown[0].lines.map(moved) }, ...shown.slice(1)];
    spans = [...spans.filter((span) => !span.priority), ...view.trials[tried]];
  }
  charts.show(shown, spans);
  const comparison = report.comparisons[$("#compared").selectedIndex];
  if (comparison) sisters.compare(comparison, $("#stream").value, charts.whole.slice(0, 1));
  const priorities = [...new Set(spans.map((span) => span.priority))].filter(Boolean).sort();
  const name = (priority) => (sweep ? `alarm${tried == null ? "" : ` at threshold ${sweep.cells[tried][0]}`}` : ["red", "orange", "yellow"][priority - 1]);
  show($("#legend"), priorities.map((each) => h("span", mark(each), " ", name(each))), spans.some((span) => !span.priority) && h("span", h("i.key.label"), "label"));
}

function zoom(view) {
  charts.zoom(view);
  if (report.comparisons.length) sisters.zoom(view);
}

function open(stream, view = views.get(stream).zoom) {
  $("#stream").value = stream;
  draw();
  zoom(view);
}

onActions({
  whole: () => zoom(null),
  openSister: ({ stream }) => views.has(stream) && open(stream, charts.view),
  look({ table, row }) {
    const { stream, channel, start, end } = report.tables.find(({ key }) => key === table).links[row];
    if (report.comparisons.some((each) => each.channel === channel)) $("#compared").value = channel;
    open(stream, null);
    const [first, last] = charts.whole;
    const margin = Math.max(((end ?? start) - start) / 2, (last - first) / (end > start ? 200 : 12));
    if (start != null) zoom([Math.max(first, start - margin), Math.min(last, (end ?? start) + margin)]);
    $("#view").scrollIntoView();
  },
  tryThreshold({ row }) {
    tried = sweep.links[row].in_use || tried === Number(row) ? null : Number(row);
    [...$("#thresholds tbody").rows].forEach((each, index) => each.setAttribute("aria-current", index === tried));
    draw();
    $("#view").scrollIntoView();
  },
});
document.addEventListener("keydown", ({ key, target }) => key === "Enter" && target.matches("tr") && target.click());
$("#stream").addEventListener("change", ({ target }) => open(target.value));
$("#compared").addEventListener("change", draw);

const [names, ...figures] = report.figures;
show($("header"), h("h1", report.title), h("p.muted", report.source, report.zone && ` Times are in ${report.zone}.`));
const [headline, ...sentences] = report.verdict;
$("#verdict").hidden = !headline;
show($("#verdict"), h("h2", headline), h("ul", sentences.map((sentence) => h("li", sentence))));
show(
  $("#summary"),
  table(names.map((title, index) => ({ title, style: index ? "numeric" : "text" })), figures),
  h("div", h("p", report.method), h("ul", report.notes.map((note) => h("li", note)))),
);
for (const table of report.tables) $(EARLY.includes(table.key) ? "#early" : "#late").append(tableSection(table));
$("#overall").hidden = !report.charts.length;
new Charts($("#overall-charts"), null).show(report.charts);

show($("#stream"), [...views.keys()].map((stream) => h("option", { value: stream }, stream)));
show($("#hint"), "Drag across a chart to zoom, or click a row of a table.", clock && clock.zone !== report.zone && ` The charts are in ${clock.zone}.`);
show($("#compared"), report.comparisons.map(({ channel }) => h("option", { value: channel }, channel)));
$("#comparison").hidden = !report.comparisons.length;
$("#view").hidden = !views.size;
if (views.size) open(report.views[0][0]);
