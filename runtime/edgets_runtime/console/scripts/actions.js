// What an operator can do, and the dialogs that ask who and why.

const tell = (text) => (heard.message = { text, until: Date.now() + 8000 });
const actionButton = (text, action, data) => h("button", { "data-key": action, "data-action": action, "data-once": "", ...data, disabled: heard.problem && "" }, text);

/** Send an operator's action, and show the page as it then is. `describe` puts the answer into words. */
async function act(path, body, describe = () => null) {
  $("#by").value = localStorage.by ?? "";
  try {
    tell(describe(await call(path, { by: localStorage.by, ...body })));
  } finally {
    await refreshAll();
  }
}

onActions({
  acknowledge({ ids }) {
    const left = ids.split(" "); // a second try leaves out those that are done
    return attempt("Acknowledge", async () => {
      for (; left.length; left.shift()) await act(`events/${left[0]}/acknowledge`);
    });
  },
  comment({ id }) {
    const effect = h("p", "The comment is kept with the event, which then counts as acknowledged.");
    askWhy("Comment on the event", "Save", [effect], (answers) => act(`events/${id}/acknowledge`, answers));
  },
  unshelve: ({ stream }) => attempt("Unshelve", () => act("shelve", { stream, seconds: 0 })),
  shelve({ stream }) {
    const choices = [900, 3600, 8 * 3600, 86400, 7 * 86400].map((time) => h("option", { value: time }, duration(time)));
    const fields = [
      h("p", "Its events are still recorded, but marked as shelved, and it leaves the alarm counts."),
      h("label", "For", h("select", { name: "time" }, choices)),
    ];
    askWhy(`Shelve ${stream}`, "Shelve", fields, ({ time, ...answers }) =>
      act("shelve", { stream, seconds: Number(time), ...answers }, () => `${stream} is shelved for ${duration(Number(time))}.`));
  },
  label: ({ id }) => attempt("Label", async () => {
    const verdicts = { "sensor fault": "A faulty sensor", "false alarm": "A false alarm" };
    const known = new Set([...(await call("labels")).labels.map(({ label }) => label), ...(heard.detail?.labels ?? [])]);
    const name = neededInput({ name: "name", list: "labels", maxlength: 100, autocomplete: "off" }, "Say what it was.");
    const choices = Object.entries({ "": "A fault of the machine", ...verdicts }).map(([value, text]) =>
      h("label.choice", h("input", { type: "radio", name: "verdict", value, checked: !value && "" }), ` ${text}`));
    for (const choice of choices) choice.addEventListener("change", ({ target }) => (name.disabled = name.parentNode.hidden = Boolean(target.value)));
    const fields = [
      h("p", "The label goes into the maintenance log, and is shown beside later alarms like this one."),
      ...choices,
      h("label", "What was it?", name),
      h("datalist", { id: "labels" }, [...known].filter((label) => !(label in verdicts)).map((value) => h("option", { value }))),
    ];
    const outcome = ({ label, engine, lesson, not_taught: why }) =>
      (lesson ? `${engine} has learned ${label}, as lesson ${lesson}.` : `Labelled ${label}. ${why ?? ""}`);
    askWhy("Label the alarm", "Save", fields, ({ verdict, name, ...answers }) => act(`events/${id}/label`, { label: verdict || name, ...answers }, outcome));
  }),
  /** A person accepts only what they were shown, so the server is first asked what would change. */
  accept: ({ id, stream }) => attempt("Accept as normal", async () => {
    const { subject, shifts, units } = await call(`events/${id}/accept`, { dry_run: true });
    const about = subject ? `${subject} of ${stream}` : stream;
    const rows = Object.entries(shifts).map(([name, shift]) => h("tr", h("td", name), h("td", h("b", signed(shift), " ", units[name]))));
    const effects = [
      h("p", "This ends the alarm, and moves normal by:"),
      h("table.shifts", rows),
      h("p", "Accept only a change that you know to be harmless, such as an overhaul. Other alarms stay, a further change will raise a new one, and you can undo this."),
    ];
    askWhy(`Accept as normal: ${about}`, "Accept", effects, (answers) =>
      act(`events/${id}/accept`, answers, () => `The present behaviour of ${about} is now its normal.`));
  }),
  undo({ id, stream }) {
    const effect = h("p", "The normal from before comes back. If the machine has not changed since, it will raise the alarm again.");
    askWhy(`Undo the acceptance: ${stream}`, "Undo", [effect], (answers) => act(`acceptances/${id}/undo`, answers));
  },
  retire({ stream }) {
    const accepted = heard.detail.acceptances.filter(({ state }) => state === "in_force").length;
    const effects = [
      h("p", "For a machine that is gone, or a name sent by mistake. Its open events end, and nothing will say that it is silent. Its history stays. If it sends again, it is a new stream."),
      accepted > 0 && h("p", h("b", `This also drops its ${count(accepted, "acceptance")}, for good.`), " If it sends again, what was accepted as normal will raise an alarm."),
    ];
    askWhy(`Retire ${stream}`, "Retire", effects.filter(Boolean), (answers) =>
      act("retire", { stream, ...answers }, () => `${stream} is retired.`), { named: true });
  },
  signOut() {
    delete sessionStorage.token;
    delete localStorage.token;
    location.reload();
  },
});
