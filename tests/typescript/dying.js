// Visits, and at one step of storing its answer says so and waits there to be killed.

import files from "node:fs/promises";
import { syncBuiltinESMExports } from "node:module";

import { Device } from "bitmeter-device";
import { fileStorage } from "bitmeter-device/node";

const [folder, step] = process.argv.slice(2);
const { link } = files;
let [hasRead, hasStopped] = [false, false];

async function stopAt(here) {
  if (!hasRead || hasStopped || here !== step) return;
  hasStopped = true;
  console.log(step);
  await new Promise((resolve) => process.stdin.once("data", resolve));
}

files.link = async (draft, path) => {
  await stopAt("drafted");
  await link(draft, path);
  await stopAt("stored");
};
syncBuiltinESMExports();

const device = await Device.open({ storage: fileStorage(folder), warn() {} });
await device.visit(async () => {
  hasRead = true;
  await stopAt("reading");
  return 40;
});
process.exit();
