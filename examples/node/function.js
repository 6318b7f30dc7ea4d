// The body of a Node-RED function node that watches machines with a step graph. See docs/embedding.md.
// In the node's Setup tab, import `onnxruntime-node` as `ort`, and `fs`. EDGETS_GRAPH names the graph's file.
//
// In:  msg.topic names the machine, and msg.payload has its readings by name. Send one for each step.
//      msg.time is in milliseconds since 1970, and is now by default.
// Out: msg.payload is { alarms, unwatched, level, expected }.

async function load(path) {
  const file = fs.readFileSync(path);
  // onnxruntime-node does not show a file's metadata. It ends the file, and its JSON follows its key.
  const key = file.lastIndexOf("edgets.step");
  if (key < 0) throw new Error(`${path} is not a step graph. Export it with --format step.`);
  let [at, length, weight] = [key + "edgets.step".length + 1, 0, 1];
  do [length, weight] = [length + (file[at] & 127) * weight, weight * 128];
  while (file[at++] > 127);
  const about = JSON.parse(file.toString("utf8", at, at + length));
  if (about.format_version !== 1) throw new Error(`${path} is of a later format than this code reads.`);
  return { about, session: await ort.InferenceSession.create(path, { intraOpNumThreads: 1 }) };
}

function reading(value, categories) {
  const text = String(typeof value === "boolean" && !categories ? +value : (value ?? "")).trim();
  if (text === "") return NaN;
  return categories ? categories.indexOf(text.toLowerCase()) + 1 : Number(text);
}

async function step() {
  const { about, session } = (globalThis.graph ??= await load(env.get("EDGETS_GRAPH")));
  if (!about.channels.some((name) => name in Object(msg.payload))) {
    throw new Error(`msg.payload has none of the channels ${about.channels.join(", ")}.`);
  }
  const key = `state_${Buffer.from(String(msg.topic)).toString("hex")}`; // a context's key may have no dots
  const state = context.get(key);
  const row = (values) => new ort.Tensor(about.dtype, values, [1, values.length]);
  const inputs = {
    sample: row(about.channels.map((name) => reading(msg.payload[name], about.categories[name]))),
    state: row(state?.length === about.state_size ? state : Array(about.state_size).fill(0)),
  };
  if (about.takes_time) inputs.time = new ort.Tensor("int64", [Math.floor((msg.time ?? Date.now()) / 1000)]);

  const { next_state, alarm, watched, level, expected } = await session.run(inputs);
  context.set(key, Array.from(next_state.data));
  const byName = (names, { data }) => Object.fromEntries(names.map((name, at) => [name, data[at]]));
  msg.payload = {
    alarms: about.subjects.filter((_, at) => alarm.data[at]),
    unwatched: about.subjects.filter((_, at) => !watched.data[at]),
    level: byName(about.subjects, level),
    expected: byName(about.expected, expected),
  };
  return msg;
}

// Node-RED does not wait for one message before it starts on the next, and each needs the state of the last.
globalThis.queue = (globalThis.queue ?? Promise.resolve()).then(step, step);
return await globalThis.queue;
