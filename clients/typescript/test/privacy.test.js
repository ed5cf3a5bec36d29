// What no vector can show: the odds of the device's draws, and how it reads values.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ValueReader } from "../dist/rules/values.js";
import { Domain, NO_CATEGORY, UNREADABLE } from "../dist/wire/domain.js";
import { drawNoise, randomBelow, randomize } from "../dist/wire/probes.js";

const AGE = { name: "age", min: "0", max: "127", missing: "30" };

test("noise keeps a bit with exactly the odds that were charged", () => {
  let ones = 0n;
  for (let draw = 0n; draw < 2_000_000n; draw++) ones += randomize(1n, 761_594, draw);
  assert.equal(ones, 1_000_000n + 761_594n);
});

test("draws fill their range evenly, even where 2^64 is a poor multiple of it", () => {
  const ranges = [
    [2_000_000n, drawNoise],
    [3n << 62n, () => randomBelow(3n << 62n)],
  ];
  for (const [count, draw] of ranges) {
    const thirds = [0, 0, 0];
    for (let times = 0; times < 9000; times++) thirds[Number((3n * draw()) / count)]++;
    assert(thirds.length === 3 && thirds.every((each) => Math.abs(each - 3000) < 400)); // 9 sigma.
  }
});

async function read(values, metric = AGE) {
  const reader = new ValueReader();
  reader.begin(values);
  return { value: await reader.read(metric), warnings: reader.end() };
}

test("values come from an object, a Map or a function, and from no prototype", async () => {
  for (const values of [{ age: 4 }, new Map([["age", 4]]), () => 4, async () => 4]) {
    assert.deepEqual(await read(values), { value: 4, warnings: [] });
  }
  assert.equal((await read({}, { ...AGE, name: "constructor" })).value, null);
  await assert.rejects(read("me.json"), /an object like/);
});

test("a read that fails takes the stand-in, is not absent, and is told without its value", async () => {
  const fail = () => {
    throw new Error("she is 34");
  };
  for (const values of [
    fail,
    async () => fail(),
    Object.defineProperty({}, "age", { get: fail }),
  ]) {
    const { value, warnings } = await read(values, { ...AGE, skip_missing: true });
    assert.deepEqual([value, new Domain(AGE).encode(value)], [UNREADABLE, 30n]);
    assert(warnings.length === 1 && !warnings[0].includes("34"));
  }
  const trapped = Object.defineProperty([0], 0, { get: fail });
  assert.equal(new Domain({ ...AGE, length: 1 }).encode(trapped), 30n);
});

test("dropping a category makes nobody publicly absent", async () => {
  const metric = { name: "os", categories: ["a"], skip_missing: true };
  assert.equal((await read({ os: "unknown" }, metric)).value, NO_CATEGORY);
  assert.equal((await read({ os: " " }, metric)).value, null);
});

test("a read ends at a whole number of read times, however it goes", async (context) => {
  let now = 0;
  context.mock.timers.enable({ apis: ["setTimeout"] });
  context.mock.method(performance, "now", () => now);
  const after = (time, end) => () => new Promise((wake) => setTimeout(wake, time)).then(end);
  const sources = [
    [{}, 10],
    [{ age: 4 }, 10],
    [after(7, () => 4), 10],
    [after(3, assert.fail), 10],
    [after(24, () => 4), 30],
  ];
  for (const [values, expected] of sources) {
    let result;
    now = 0;
    void read(values).then((found) => (result = found));
    for (await new Promise(setImmediate); !result; await new Promise(setImmediate)) {
      now++;
      context.mock.timers.tick(1);
    }
    assert.equal(now, expected);
    assert.equal(result.warnings.join().includes("raise readTime"), expected > 10);
  }
});
