// This device against spec/vectors, or against the folder that VECTORS names.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join as joinPath } from "node:path";
import { test } from "node:test";

import { Aes128Gcm, CipherSuite, DhkemX25519HkdfSha256, HkdfSha256 } from "@hpke/core";

import { UNBOUNDED, validateCost } from "../dist/budget/cost.js";
import { diffPolicies } from "../dist/budget/diff.js";
import { checkPolicy, usage } from "../dist/budget/meter.js";
import { VerificationError } from "../dist/errors.js";
import { fromBase64, hash, join, lines, toBase64 } from "../dist/format/bytes.js";
import { publicKey, verifies } from "../dist/format/ed25519.js";
import { policy as readPolicy, ruleName, rulesOf } from "../dist/format/policy.js";
import { authorization } from "../dist/remote/connection.js";
import { consent, heldTiers, proposalOf, seePolicy, seeTiers } from "../dist/rules/following.js";
import { labelOf } from "../dist/rules/helpers.js";
import { answer, isReport } from "../dist/rules/judgement.js";
import { newState } from "../dist/rules/state.js";
import { ValueReader } from "../dist/rules/values.js";
import { askedBy, describeQuestion } from "../dist/wire/describe.js";
import { Domain } from "../dist/wire/domain.js";
import { cellsInRow, checkQuestion, drawProbe, trueBit } from "../dist/wire/probes.js";
import { parseQuestion } from "../dist/wire/questions.js";
import { sealerForOne, sealerForTwo } from "../dist/wire/sealing.js";
import { firstTrust, followLog, originOf, orLie, shapesDigest } from "../dist/wire/trust.js";

const FOLDER = process.env.VECTORS ?? joinPath(import.meta.dirname, "../../../spec/vectors");
const LEADER_SECRET = new Uint8Array(32).fill(1);

const RUNNERS = {
  signatures: ({ key, message, signature }) =>
    verifies(...[key, message, signature].map(fromBase64)),

  requests: (given) => authorization({ ...given, clock: () => given.time }, given.path, given.body),

  async sealing({ header, bits, row, leader, helper, offer, labels, random = [] }) {
    const ephemeral = [leader.ephemeral, helper?.ephemeral];
    const fixed = {
      bytes: () => fromBase64(random.shift()),
      ephemeralKey: () => fromBase64(ephemeral.shift()),
    };
    const address = { header, key: leader.key, row };
    const second = helper && {
      ...helper,
      offer: fromBase64(offer),
      labels: labels.map(fromBase64),
    };
    const seal = await (helper
      ? sealerForTwo(address, second, fixed)
      : sealerForOne(address, fixed));
    return toBase64(await seal(bits.map(BigInt)));
  },

  values({ metric, values }) {
    const domain = new Domain(metric);
    const encode = (value) =>
      metric.length
        ? Array.from(metric, (_, coordinate) => Number(domain.encode(value, coordinate)))
        : Number(domain.encode(value));
    return { points: values.map(encode), absent: values.map((value) => domain.isAbsent(value)) };
  },

  questions({ metrics, question: text, bits, values, row = 0, draws = [] }) {
    const domains = metrics.map((metric) => new Domain(metric));
    const isWhole = text.startsWith('["q2"');
    const question = orLie(() => parseQuestion(join(text), isWhole ? "q2" : "q1"));
    if (question instanceof Error || orLie(() => checkQuestion(question, domains, bits)))
      return null;
    const opening = { metrics: metrics.map(({ name }) => name), shapes: shapesDigest(metrics) };
    const cells = cellsInRow(question, row);
    const probes = cells.map((cell) => drawProbe(cell, () => BigInt(draws.shift() ?? 0)));
    const asked = question.cells.map((cell) => askedBy(cell, domains));
    return {
      shapes: opening.shapes,
      ...(isWhole && { labels: cells.map((cell) => toBase64(labelOf(cell, opening, 1e6))) }),
      bits: probes.map((probe) => Number(trueBit(probe, domains, values))),
      words: describeQuestion(asked, question.draws),
    };
  },

  meter({ policy, tiers, requests }) {
    const history = [];
    const decisions = requests.map(({ time, cost }) => {
      if (orLie(() => validateCost(cost))) return "invalid";
      const breach = checkPolicy(policy, tiers, cost, history, time);
      if (breach) return [breach.rule, breach.budget?.frees ?? null];
      history.push({ time, cost });
      return "granted";
    });
    const budgets = rulesOf(policy, tiers).map((rule) => {
      const { counted, used } = usage(rule, history, requests.at(-1).time);
      const frees = counted.length > 0 && rule.window ? counted[0].time + rule.window : null;
      return [ruleName(rule), used >= UNBOUNDED ? null : Number(used), frees];
    });
    return { decisions, budgets };
  },

  looser: (given) =>
    diffPolicies(readPolicy(given.old), readPolicy(given.new)).map(({ effect, message }) => [
      effect,
      message,
    ]),

  async tickets({ seed, client, key, policy, witnesses = [], steps }) {
    let stored = newState(seed, client, firstTrust(key, witnesses, witnesses.length), policy);
    const outcomes = [];
    for (const step of steps) {
      const state = structuredClone(stored);
      try {
        outcomes.push(step.ticket ? await answerStep(state, step) : takeStep(state, step));
        stored = state;
      } catch (error) {
        if (!(error instanceof VerificationError)) throw error;
        outcomes.push({ outcome: "lie" });
      }
    }
    return outcomes;
  },
};

function takeStep(state, { update }) {
  if (update) {
    state.trust = followLog(state.trust, update);
    seeTiers(state, update.tiers);
    if (update.policy) seePolicy(state, update.policy);
  } else {
    consent(state, proposalOf(state).code);
  }
  return { outcome: "taken", tiers: heldTiers(state), proposal: proposalOf(state)?.code ?? null };
}

async function answerStep(state, { ticket, time, value }) {
  const [reader, earlier] = [new ValueReader(), state.answers.map(({ report }) => report)];
  reader.begin(() => value);
  const report = await answer(state, ticket, reader, time);
  if (!isReport(report)) return { outcome: report.rule };
  if (earlier.includes(report)) return { outcome: "repeated" };
  const header = lines("bitmeter/report/v1", originOf(state.trust), report.round, report.client);
  const [sealed, signature] = [report.sealed, report.signature].map(fromBase64);
  assert(verifies(publicKey(fromBase64(state.seed)), join(header, hash(sealed)), signature));
  const answered = { outcome: "answered", bytes: sealed.length };
  if (state.answers.at(-1).isSplit) return answered;
  const kem = new DhkemX25519HkdfSha256();
  const suite = new CipherSuite({ kem, kdf: new HkdfSha256(), aead: new Aes128Gcm() });
  const recipientKey = await kem.deserializePrivateKey(LEADER_SECRET);
  const recipient = { recipientKey, enc: sealed.slice(0, 32), info: join(header) };
  const plain = new DataView(await suite.open(recipient, sealed.slice(32)));
  return { ...answered, answer: Number(plain.getBigUint64(0)) };
}

for (const file of readdirSync(FOLDER)) {
  test(file, async () => {
    for (const given of JSON.parse(readFileSync(joinPath(FOLDER, file), "utf8"))) {
      const about = given.name ?? JSON.stringify({ ...given, expect: undefined });
      const found = await RUNNERS[file.replace(".json", "")](given);
      assert.deepEqual({ about, found }, { about, found: given.expect });
    }
  });
}
