// Draws a Comparison of comparison.py: one sensor's difference from expected on every machine, and a list that ranks them.

const NEAR_A_LINE = 12; // pixels
const LEAST_FOR_MEDIAN = 3; // other machines

const knownOf = (values) => values.filter((value) => value != null);
const meanOf = (values) => (values.length ? values.reduce((sum, value) => sum + value) / values.length : null);

function medianOf(values) {
  const sorted = values.toSorted((one, other) => one - other);
  return meanOf(sorted.slice((sorted.length - 1) >> 1, (sorted.length >> 1) + 1));
}

/**
 * Fifty lines cannot each have a colour. So two are named, and the rest are grey: the machine in view, and the one that
 * is pointed at, which is otherwise the one that stands out most. A click on a name has the action `openSister`.
 */
class ComparisonChart extends Charts {
  constructor(parent, clock, options) {
    const [plot, ranking] = [h("div", { id: "comparison-chart" }), h("div.ranking", { role: "group", "aria-label": "Machines" })];
    const caption = h("p.muted.caption");
    parent.append(plot, caption, ranking);
    super(plot, clock, { height: 240, ...options });
    Object.assign(this, { caption, ranking });
    for (const type of ["pointerover", "focusin"]) ranking.addEventListener(type, ({ target }) => this.point(target.closest("button")?.dataset.stream));
    for (const type of ["pointerleave", "focusout"]) ranking.addEventListener(type, () => this.point());
  }

  /** `stream` is the machine in view. */
  compare(comparison, stream, range = []) {
    const others = comparison.machines.filter((each) => each.stream !== stream);
    const own = comparison.machines.find((each) => each.stream === stream);
    const median = comparison.x.map((_, index) => {
      const values = knownOf(others.map((each) => each.values[index]));
      return values.length >= LEAST_FOR_MEDIAN ? medianOf(values) : null;
    });
    Object.assign(this, { comparison, own, others, median, range });
    this.draw();
  }

  zoom(view) {
    this.view = view;
    this.draw();
  }

  point(stream) {
    if (stream === this.pointed) return;
    this.pointed = stream;
    this.draw();
  }

  draw() {
    const { comparison: { channel, unit, band, x, period, machines }, own, others, median } = this;
    const [first, last] = this.view ?? [-Infinity, Infinity];
    const meanShown = ({ values }) => meanOf(knownOf(values.filter((_, index) => x[index] + period > first && x[index] <= last)));
    const means = new Map(machines.map((each) => [each, meanShown(each)]));
    const middle = medianOf(knownOf([...means.values()]));
    const standing = (each) => (means.get(each) == null ? -1 : Math.abs(means.get(each) - middle));
    this.named = others.find(({ stream }) => stream === this.pointed) ?? others.toSorted((one, other) => standing(other) - standing(one))[0];

    const line = (style, values) => ({ name: style, style, values: values ?? x.map(() => null) });
    const lines = [
      line("lower", x.map(() => -band)), line("upper", x.map(() => band)),
      ...others.map(({ values }) => line("sister", values)),
      line("named", this.named?.values), line("median", median), line("own", own?.values),
    ];
    this.show([{ title: `${channel}, less expected`, unit: channel.includes(unit) ? null : unit, x, lines }], [], this.range);
    this.margin = 20 + 7.5 * Math.max(5, tickLength({ lines: [{ values: lines.flatMap(({ values }) => values) }] }));
    this.rank(means);
  }

  /** The highest first. Each bar runs from zero, on one scale, on which a machine that is well has a short one. */
  rank(means) {
    const { unit, band, period, machines, total } = this.comparison;
    const longest = Math.max(band, ...[...means.values()].map(Math.abs)) || 1;
    const ranked = machines.toSorted((one, other) => (means.get(other) ?? -Number.MAX_VALUE) - (means.get(one) ?? -Number.MAX_VALUE));
    show(this.ranking, ranked.map((each) => {
      const { stream, commissioning } = each;
      return h(`button${each === this.named ? ".named" : ""}`,
        { "data-key": stream, "data-action": "openSister", "data-stream": stream, "aria-current": String(each === this.own) },
        h("span.name", stream, commissioning && " *"),
        h("span.bar", h("i")),
        h("span.value", means.get(each) == null ? "no data" : this.text(means.get(each))));
    }));
    ranked.forEach((each, index) => {
      const width = (50 * means.get(each)) / longest; // the page's policy allows no style attribute
      Object.assign(this.ranking.children[index].querySelector("i").style, { left: `${50 + Math.min(width, 0)}%`, width: `${Math.abs(width)}%` });
    });
    show(this.caption,
      `Each point is a mean over ${this.clock ? duration(period) : `${number(period)} row${period === 1 ? "" : "s"}`}. `,
      `Below is each machine's mean over the time shown${unit ? `, in ${unit}` : ""}. Point at one to trace it, or click to open it.`,
      machines.some((each) => each.commissioning) && " * In commissioning, so its own level is not yet allowed for.",
      total > machines.length && h("b", ` These are ${machines.length} of ${number(total)} machines.`));
  }

  /** With the same decimals for all: those that show the normal band to two digits. */
  text(value) {
    const { band } = this.comparison;
    const decimals = band > 0 ? Math.min(Math.max(1 - Math.floor(Math.log10(band)), 0), 12) : 2;
    return value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "exceptZero" }).replace("-", "−");
  }

  options(panel) {
    const options = super.options(panel);
    const stroked = (stroke, width, dash) => ({ stroke, width, dash, points: { show: false, filter: lonePoints, size: 2 + 2 * width, fill: stroke } });
    const styles = {
      sister: stroked(`${colour("muted")}${this.others.length > 10 ? "38" : "80"}`, 1),
      median: stroked(colour("median"), 2.5, [7, 3]),
      named: stroked(colour("expected"), 1.75),
      own: stroked(colour("ink"), 2.25),
    };
    panel.chart.lines.forEach(({ style }, index) => Object.assign(options.series[index + 1], styles[style]));
    options.hooks.setCursor.unshift((plot) => this.pointAtLine(plot));
    return options;
  }

  pointAtLine(plot) {
    const { idx, top } = plot.cursor;
    if (this.ranking.matches(":hover, :focus-within") && idx == null) return;
    const distance = ({ values }) => (values[idx] == null ? Infinity : Math.abs(plot.valToPos(values[idx], "y") - top));
    const [nearest] = this.others.filter((each) => distance(each) < NEAR_A_LINE).sort((one, other) => distance(one) - distance(other));
    queueMicrotask(() => this.point(nearest?.stream)); // uPlot passes over new data while it draws
  }

  read({ beside, readout }, { cursor: { idx } }) {
    const { comparison: { x }, own, named, others, median } = this;
    const entry = (style, name, values) => h("span", h(`i.key.${style}`), name, " ", h("b", values?.[idx] != null && this.text(values[idx])));
    show(beside, x[idx] != null && (this.clock ? this.clock.text(x[idx]) : number(x[idx], 6)));
    show(readout,
      own && entry("own", own.stream, own.values),
      named && entry("named", named.stream, named.values),
      others.length > 1 && entry("sister", "the rest"),
      knownOf(median).length > 0 && entry("median", "median of the others", median),
      entry("interval", "normal band"));
  }
}
