// A machine whose own levels a sister engine is learning.

const commissionedShare = ({ done, of }) => percent(Math.floor((100 * done) / of) / 100); // never 100% while it lasts

/** Says, above all else, that a quiet screen means less than usual. */
function commissioningNotice({ commissioning }) {
  return commissioning && h("p.whole.commissioning",
    h("progress", { value: commissioning.done, max: commissioning.of, "aria-label": "Commissioning" }),
    h("span", h("b", `Commissioning: ${duration(commissioning.done)} of ${duration(commissioning.of)} of running.`), " Until it ends, slow faults go unseen."));
}

onActions({
  commission({ stream }) {
    const effects = [
      h("p", "For after an overhaul. The engine learns this machine's own levels anew, and what it reads in that time becomes its normal. So do this only if the machine is sound."),
      h("p", h("b", "Slow faults go unseen meanwhile."), " Limits and gross faults still raise an alarm, and open alarms stand. This cannot be undone."),
      heard.detail.summary.commissioning && h("p", `The commissioning that is under way starts from nothing, and loses its ${duration(heard.detail.summary.commissioning.done)}.`),
    ];
    askWhy(`Commission ${stream} again`, "Commission", effects.filter(Boolean), (answers) =>
      act("commission", { stream, ...answers }, () => `${stream} is being commissioned.`));
  },
});
