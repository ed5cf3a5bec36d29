// Answers one call for each line of standard input.

import { createInterface } from "node:readline";

import { fileStorage } from "bitmeter-device/node";

import { call } from "./calls.js";

for await (const line of createInterface({ input: process.stdin })) {
  console.log(JSON.stringify(await call(JSON.parse(line), fileStorage)));
}
