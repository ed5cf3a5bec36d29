/** Which policy and tiers a device follows. A server can tighten them; only the owner loosens. */

import { diffPolicies, loosens } from "../budget/diff.js";
import { InputError, VerificationError } from "../errors.js";
import { fromBase64, hash, toHex, words64 } from "../format/bytes.js";
import type { Entry } from "../format/entries.js";
import { named, type Policy, policyDigest } from "../format/policy.js";
import { same } from "../format/schema.js";
import { sortedSet } from "../format/text.js";
import type { Proposal } from "../types.js";
import type { Included } from "../wire/messages.js";
import { provenEntry, type Trust } from "../wire/trust.js";
import type { Membership, State } from "./state.js";

const NEVER_LOGGED = -1;
const CODE_DIGITS = 24;

/** Return a policy's entry, if it is in the log that auditors see. */
export function provenPolicy(item: Included, trust: Trust): Entry<"policy"> {
  const entry = provenEntry(item, trust);
  if (entry.kind === "policy") return entry;
  throw new VerificationError("what the service offers as its policy is another kind of entry");
}

/** Take note of a policy entry, and follow it if it is no looser. Never go back. */
export function seePolicy(state: State, item: Included): void {
  const { serial, policy } = provenPolicy(item, state.trust);
  const { seen } = state;
  if (item.index !== seen.index && (item.index < seen.index || serial <= seen.serial)) {
    throw new VerificationError(
      `the service offers policy ${serial} as the one in force, and this device has already ` +
        `seen policy ${seen.serial}`,
    );
  }
  const unfollowed = loosens(state.policy, policy) ? policy : null;
  if (!unfollowed) state.policy = policy;
  state.seen = { index: item.index, serial, digest: policyDigest(policy), unfollowed };
  pinLimitsOfTiers(state);
}

/** The tiers whose limits the device keeps, in each of its policies that lists them. */
export function heldTiers({ memberships }: State): string[] {
  return sortedSet(memberships.filter(({ state }) => state !== "out").map(({ tier }) => tier));
}

function membershipOf(state: State, tier: string): Membership {
  let known = state.memberships.find((each) => each.tier === tier);
  if (!known) state.memberships.push((known = { tier, state: "out", index: NEVER_LOGGED }));
  return known;
}

/** Take note of tier entries. Their absence means nothing, and one older than the last is a lie. */
export function seeTiers(state: State, items: Included[] = []): void {
  for (const item of items) {
    const entry = provenEntry(item, state.trust);
    if (entry.kind !== "tier" || entry.client !== state.client) {
      throw new VerificationError("what the service offers is not an entry of this client's tiers");
    }
    const known = membershipOf(state, entry.tier);
    if (item.index < known.index) {
      throw new VerificationError(
        `the service offers entry ${item.index} as the latest for the tier ${entry.tier}, and ` +
          `this device has already seen entry ${known.index}`,
      );
    }
    if (item.index === known.index) continue;
    known.index = item.index;
    if (entry.action === "join") known.state = "in";
    else if (known.state === "in") known.state = "leaving";
  }
  pinLimitsOfTiers(state);
}

/** Keep a tier's limits on word from outside, whatever the log has said so far. */
export function pinTier(state: State, tier: string): void {
  membershipOf(state, tier).state = "in";
  pinLimitsOfTiers(state);
  if (!named(state.policy.tiers, tier)) {
    throw new VerificationError(
      `this device is to be in the tier ${tier}, and its policy has no such tier; check the ` +
        "name, and if it is right, stop using this service",
    );
  }
}

/**
 * Add to the followed policy those of the device's tiers that only the unfollowed one lists. That
 * only tightens it. Otherwise a server could drop such a tier by replacing the unfollowed policy.
 */
function pinLimitsOfTiers(state: State): void {
  const [held, own] = [heldTiers(state), state.policy.tiers ?? []];
  const listed = state.seen.unfollowed?.tiers ?? [];
  const added = listed.filter(({ name }) => held.includes(name) && !named(own, name));
  if (added.length === 0) return;
  const merged = [...own, ...added];
  const tiers = sortedSet(merged.map(({ name }) => name)).flatMap((name) =>
    merged.filter((tier) => tier.name === name),
  );
  state.policy = { ...state.policy, version: 2, tiers };
}

/** Adopt a policy that is no looser, or that the owner agreed to. */
export function followPolicy(state: State, policy: Policy): void {
  state.policy = policy;
  if (same(state.seen.unfollowed, policy)) state.seen.unfollowed = null;
}

function leaving(state: State): Membership[] {
  const held = heldTiers(state).map((tier) => membershipOf(state, tier));
  return held.filter((each) => each.state === "leaving");
}

/** What awaits the owner's consent. */
export function proposalOf(state: State): Proposal | null {
  const offered = state.seen.unfollowed ?? state.policy;
  if (same(offered, state.policy) && leaving(state).length === 0) return null;
  const changes = diffPolicies(state.policy, offered);
  let digest = fromBase64(policyDigest(offered));
  for (const { tier, index } of leaving(state)) {
    const message = `this device leaves the tier ${tier}, and its limits`;
    changes.push({ effect: "looser", message, topic: { kind: "leaving", tier } });
    digest = hash(digest, words64([BigInt(index)]));
  }
  return { code: toHex(digest).slice(0, CODE_DIGITS), changes };
}

export function consent(state: State, code: string): void {
  const proposal = proposalOf(state);
  if (!proposal) throw new InputError("no looser policy awaits consent");
  if (proposal.code !== code.trim().toLowerCase()) {
    throw new InputError("that is not the code of the policy on offer; look at it again");
  }
  followPolicy(state, state.seen.unfollowed ?? state.policy);
  for (const membership of leaving(state)) membership.state = "out";
}
