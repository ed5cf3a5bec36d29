/** All that a device keeps, as plain JSON. It holds a key and sealed answers, but no value. */

import type { Spend } from "../budget/meter.js";
import type { Base64 } from "../format/bytes.js";
import type { Metric, Policy, Rule } from "../format/policy.js";
import type { Status } from "../types.js";
import type { Report } from "../wire/messages.js";
import type { Trust } from "../wire/trust.js";

/** One disclosure, as the device remembers it. The bits themselves are kept only sealed. */
export interface Answer extends Spend {
  /** The grant's place in the log, and its leaf hash. */
  index: number;
  grantHash: Base64;
  question: Base64;
  shapes: Base64;
  isSplit: boolean;
  report: Report;
}

/** The latest policy entry that was proved to a device. */
export interface SeenPolicy {
  index: number;
  serial: number;
  digest: Base64;
  /** The policy itself, for as long as it awaits the owner's consent. */
  unfollowed: Policy | null;
}

/** One tier, and the index of its latest proved entry. While "leaving", its limits still hold. */
export interface Membership {
  tier: string;
  state: "in" | "leaving" | "out";
  index: number;
}

export interface State {
  seed: Base64;
  client: string;
  trust: Trust;
  /** The platform's policy that the device follows. */
  policy: Policy;
  seen: SeenPolicy;
  /** A vkey, given from outside. No policy can lift it. */
  pinnedHelper: string | null;
  memberships: Membership[];
  ownerPolicy: Policy | null;
  ownerRules: Rule[];
  paused: boolean;
  optedOut: string[];
  /** The latest time at which it judged a grant. Its clock counts as no earlier. */
  time: number;
  answers: Answer[];
  /** By their digest, the metrics as they were when asked about: old questions count in old steps. */
  shapes: Record<Base64, Metric[]>;

  // No promise rests on the rest.
  urls: string[];
  unsafeHttp: boolean;
  alarm: string | null;
  lastAlarm: Status["lastAlarm"];
  replaced: number | null;
  revoked: number | null;
  tookOver: number | null;
}

/** A device that has seen no policy entry yet. It must be shown one before it is stored. */
export function newState(seed: Base64, client: string, trust: Trust, policy: Policy): State {
  return {
    seed,
    client,
    trust,
    policy,
    seen: { index: -1, serial: 0, digest: "", unfollowed: null },
    pinnedHelper: null,
    memberships: [],
    ownerPolicy: null,
    ownerRules: [],
    paused: false,
    optedOut: [],
    time: 0,
    answers: [],
    shapes: {},
    urls: [],
    unsafeHttp: false,
    alarm: null,
    lastAlarm: null,
    replaced: null,
    revoked: null,
    tookOver: null,
  };
}

/** A policy that is looser in one part binds in the others, or an old pin would undo them. */
export function platformPolicies({ policy, seen }: State): Policy[] {
  return seen.unfollowed ? [policy, seen.unfollowed] : [policy];
}

/** Every policy that must allow an answer. */
export function allPolicies({ policy, ownerPolicy, seen }: State): Policy[] {
  return [policy, ownerPolicy, seen.unfollowed].filter((each) => each !== null);
}
