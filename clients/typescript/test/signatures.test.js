// The platform's quicker check of a signature must change no answer.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { fromBase64 } from "../dist/format/bytes.js";

const file = new URL("../../../spec/vectors/signatures.json", import.meta.url);
const cases = JSON.parse(readFileSync(file, "utf8"));

const PLATFORMS = {
  "this platform": null,
  "one that accepts anything": async () => true,
  "one that fails": async () => assert.fail(),
};

for (const [platform, verify] of Object.entries(PLATFORMS)) {
  test(`signatures that are checked ahead by ${platform}`, async (context) => {
    if (verify) context.mock.method(crypto.subtle, "verify", verify);
    const { verifies, verifyAhead } = await import(`../dist/format/ed25519.js?${platform}`);
    for (const { name, key, message, signature, expect } of cases) {
      const signed = [key, message, signature].map(fromBase64);
      await verifyAhead(...signed);
      assert.equal(verifies(...signed), expect, name);
    }
  });
}
