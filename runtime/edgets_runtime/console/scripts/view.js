// What is in view, and its address. Reload, Back and a link all go through `viewOfAddress`.

const FILTERS = ["search", "type", "state", "from", "to"]; // of the events page

/** `start` and `end` are in seconds since 1970. A part of the address that makes no sense is passed over. */
function viewOfAddress() {
  const given = new URLSearchParams(location.search);
  const whole = (name) => (/^\d{1,9}$/.test(given.get(name)) ? Number(given.get(name)) : 0);
  const page = ["events", "acceptances"].find((name) => name === given.get("page")) ?? "streams";
  const [start, end] = [seconds(given.get("start")), seconds(given.get("end"))];
  if (page !== "streams") return { page, offset: whole("offset"), filters: Object.fromEntries(FILTERS.map((name) => [name, given.get(name) ?? ""])) };
  return {
    page, offset: whole("offset"), search: given.get("search") ?? "", stream: given.get("stream"), event: given.get("event"),
    ...(start != null && start < end ? between(start, end) : { ...NO_RANGE, seconds: Math.min(whole("seconds"), LONGEST) || null }),
    pin: given.getAll("pin"), hold: given.getAll("hold"), compare: given.get("compare"),
    only: given.has("only"), difference: given.has("difference"), unfolded: given.has("unfolded"),
  };
}

function addressOfView() {
  const { page, filters, offset, search, stream, event, pin, hold, only, difference, compare, unfolded } = view;
  if (page === "acceptances") return { page };
  if (page === "events") return { page, ...filters, offset: offset || null };
  return { stream, event, ...rangeQuery(), difference, compare, pin, only, hold, unfolded, search, offset: offset || null };
}

const view = { search: "", stream: null, event: null, ...NO_RANGE, pin: [], hold: [], filters: {}, difference: false, only: false };

/** Change the view. `replace` is for changes that Back should not step through, such as each letter of a search. */
function go(changes, options) {
  Object.assign(view, changes.page && changes.page !== view.page && { offset: 0 }, changes);
  writeAddress(addressOfView(), options);
  show($("#times-problem"));
  return refreshAll();
}

/** The fields that a person types in are set from the view only here, so no answer of the server overwrites them. */
function followAddress() {
  Object.assign(view, viewOfAddress());
  $("#search").value = view.search;
  setFilters(view.filters);
  show($("#times-problem"));
}
