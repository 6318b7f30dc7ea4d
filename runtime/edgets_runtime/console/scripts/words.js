// States, results and actions in words. An event's own words come from the server.

const LEVELS = ["Green", "Yellow", "Orange", "Red"];
const CONDITIONS = {
  1: "Urgent", 2: "High", 3: "Medium or low", silent: "No data", bad_data: "Bad data",
  returned: "Alarm ended", shelved: "Shelved", warming_up: "Warming up", commissioning: "Commissioning", stopped: "Stopped", ok: "Normal",
};
const QUIET = ["warming_up", "commissioning", "stopped", "ok"]; // conditions that old data cannot vouch for
const ACTIONS = {
  acknowledge: "Acknowledged", shelve: "Shelved", unshelve: "Unshelved", label: "Labelled",
  accept: "Accepted as normal", undo_accept: "Acceptance undone", retire: "Retired", commission: "Started",
  deploy: "Deployed", rollback: "Rolled back", replace: "Engine replaced",
};

const timeText = (time) => clock.text(seconds(time));
const sentence = (...parts) => parts.filter(Boolean).join(" · ");
const isAlarm = (priority) => ["1", "2", "3"].includes(priority);
const priorityOf = (condition) => (isAlarm(condition) ? condition : ["silent", "bad_data"].includes(condition) ? "data" : null);
const waits = ({ event, priority }) => isAlarm(priority) && !event.acknowledged && !event.shelved;

const count = (total, noun) => `${number(total)} ${noun}${total === 1 ? "" : "s"}`;

/** The open events, with the subjects of each kind together: "Anomaly: gearbox, fan · Stuck sensor: flow". */
function eventsText({ kinds, titles, subjects, commissioning }) {
  const listed = (names) => (names.length > 3 ? `${names.slice(0, 2).join(", ")} and ${names.length - 2} more` : names.join(", "));
  const details = subjects.map((subject, index) => (kinds[index] === "commissioning" && commissioning ? commissionedShare(commissioning) : subject));
  const withSubjects = (title) => [title, listed(details.filter((detail, index) => detail && titles[index] === title))];
  return sentence(...[...new Set(titles)].map((title) => withSubjects(title).filter(Boolean).join(": ")));
}

function stateText(summary) {
  const { condition, watched, stale } = summary;
  if (stale && QUIET.includes(condition)) return "Old data";
  const state = sentence(["shelved", "stopped", "returned"].includes(condition) && CONDITIONS[condition], !watched && "Not being watched", eventsText(summary));
  return sentence(state || CONDITIONS[condition], stale && watched && "Old data");
}

/** How long an open alarm has until its limit, counted from the stream's newest reading. */
function timeLeftText({ end, details: { time_to_limit: left, time_to_limit_range: range } }) {
  return !end && left != null && `Reaches its limit in about ${duration(left)}${range ? ` (${range.map(duration).join(" to ")})` : ""}`;
}

const subjectTag = ({ subject }) => subject && h("span.subject", subject);

function briefResult(result) {
  if ("score" in result) return `score ${number(result.score)} / ${number(result.threshold)}`;
  if (result.time_to_failure != null) return `failure in ${duration(result.time_to_failure)}`;
  if ("working" in result) return `zone of ${result.working} points`;
  if ("velocity" in result) return `${number(result.velocity)} a day`;
  if ("change_time" in result) return `change ${percent(result.probability)}`;
  if ("last_lab" in result) return `estimate ${number(result.prediction, 4)}`;
  return result.label;
}

/** Each tile is a title, a value, and a line of small print. */
function tiles(engine, result, { summary, units }) {
  const list = [];
  if ("score" in result) {
    list.push([`Score · ${engine}`, number(result.score), `threshold ${number(result.threshold)}`]);
  }
  if ("level" in result) {
    const causes = (result.points ?? result.causes.map((cause) => cause.replaceAll("_", " "))).join(", ");
    const level = [result.level > 0 && mark(String(4 - result.level)), LEVELS[result.level]];
    list.push(["Trigger level", level, causes && `by ${causes}`]);
  }
  if ("working" in result) list.push(["Points reporting", String(result.working)]);
  if ("velocity" in result) {
    const left = result.time_to_failure;
    const range = result.time_to_failure_range?.map(duration).join(" to ");
    const moment = left != null && clock.text(seconds(summary.time) + left).slice(0, 16);
    list.push(
      ["Time to failure", duration(left), left == null ? "no estimate" : [range, h("br"), `about ${moment}`]],
      ["Velocity", number(result.velocity), sentence(`${units[engine] ?? "units"} a day`, result.held && "a jump awaits the next reading")],
    );
    if (result.probability != null) list.push(["Probability", percent(result.probability), `by ${engine}`]);
  }
  if ("change_time" in result) {
    list.push(["Probability of a change", percent(result.probability), sentence(result.channel, `threshold ${percent(result.threshold)}`)]);
  }
  if ("label" in result) list.push(["Looks like", result.label, result.confidence != null && `confidence ${percent(result.confidence)}`]);
  if ("attention" in result || "last_lab" in result) {
    const interval = `${percent(result.coverage)} within ${number(result.lower, 4)} to ${number(result.upper, 4)}`;
    list.push([`Prediction · ${engine}`, number(result.prediction, 4), interval]);
  }
  if (result.last_lab != null) list.push(["Last lab value", number(result.last_lab, 4), `bias ${signed(result.bias)}`]);
  return list;
}

function eventState(entry) {
  const { end, shelved, acknowledged } = entry.event;
  return sentence(entry.urgency && `${entry.urgency} priority`, end ? "ended" : "active", shelved ? "shelved" : acknowledged ? "acknowledged" : waits(entry) && "new");
}

function lasted({ start, end }) {
  if (!end) return `since ${timeText(start)}`;
  return end === start ? timeText(start) : `${timeText(start)} for ${duration(seconds(end) - seconds(start))}`;
}

/** Who did what and when, with their comments. */
function trail(actions) {
  return actions.map(({ action, time, by, comment, details }) => h(
    "p.trail",
    h("span.muted", [ACTIONS[action] ?? action, details.label, details.seconds && `for ${duration(details.seconds)}`, by && `by ${by}`].filter(Boolean).join(" "), `, ${timeText(time)}`),
    comment && [" ", h("q", comment)],
  ));
}

const signed = (value) => `${value < 0 ? "−" : "+"}${number(Math.abs(value))}`;
const shiftsText = (shifts) => Object.entries(shifts).map(([name, shift]) => `${name} ${signed(shift)}`).join(", ");

const flags = (named) => Object.keys(named).filter((name) => named[name]).map((name) => `.${name}`).join("");
