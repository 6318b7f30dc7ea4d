// Run function.js without Node-RED, on one JSON message for each line.
//
//   npm install --ignore-scripts
//   echo '{"topic": "pump-7", "payload": {"flow": 120.5, "current": 31.2}}' | node run.js linear.step.onnx

const fs = require("node:fs");
const readline = require("node:readline");
const ort = require("onnxruntime-node");

const AsyncFunction = (async () => {}).constructor;
const body = fs.readFileSync(`${__dirname}/function.js`, "utf8");
const watch = new AsyncFunction("msg", "ort", "fs", "context", "env", body);
const [context, env] = [new Map(), new Map([["EDGETS_GRAPH", process.argv[2]]])];

async function main() {
  if (process.argv.length !== 3) throw new Error("Usage: node run.js GRAPH < messages.jsonl");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    if (line.trim()) console.log(JSON.stringify(await watch(JSON.parse(line), ort, fs, context, env)));
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exit(1);
});
