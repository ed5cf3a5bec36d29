/**
 * What a device shows its owner, and what the owner can change. All of it is plain data.
 *
 * Times are Unix milliseconds and windows are milliseconds. Amounts are in whole units (0.5 is half
 * a bit) and are for showing: the meter itself counts in integers. Every name comes from the
 * service, so show it as text and never as markup.
 */

/** The three things that a budget can limit. */
export type MeterName = "private_bits" | "fractional_bits" | "epsilon";

/** What one disclosure cost. It counts once against the client, and once against each metric. */
export interface DisclosureCost {
  metrics: string[];
  purpose: string | null;
  bits: number;
  /** The chance that each bit was the true one, and not a coin toss. 1 is no noise. */
  keep: number;
  /** For each bit. Null is no noise. */
  epsilon: number | null;
}

/** (metric - centre) ^ power, with the metric first held within a range if there is one. */
export interface SubjectFactor {
  metric: string;
  within: { low: string; high: string } | null;
  centre: string;
  power: number;
}

/** The number that a question is about. A vector's `item` counts from 1. */
export type Subject =
  | { kind: "value"; metric: string; item: number | "random" | null }
  | { kind: "logarithm"; metric: string }
  | { kind: "product"; factors: SubjectFactor[] };

/** A number in the metrics' own units, as decimal text. */
export interface Amount {
  text: string;
  isRounded: boolean;
}

/** Is the subject above the threshold? */
export interface AskedAbove {
  kind: "above";
  subject: Subject;
  threshold: Amount;
}

/** What one bit answers. */
export type Asked =
  | AskedAbove
  /** Is the subject above a number from `low` to `high`, which the device drew in secret? */
  | { kind: "above_drawn"; subject: Subject; low: Amount; high: Amount }
  /** Counting steps from `start` towards `end`, is the binary digit of this `worth` set? */
  | { kind: "digit"; subject: Subject; start: Amount; end: Amount; worth: number }
  /** Is the metric one of these? Null stands for every label that the policy does not list. */
  | { kind: "category"; metric: string; categories: (string | null)[] }
  /** Is exactly one of the two true? */
  | { kind: "differ"; first: AskedAbove; second: AskedAbove };

/** Something that left the device. The answer itself is not kept in any form that can be read. */
export interface Disclosure {
  time: number;
  /** Its grant's place in the log. */
  index: number;
  cost: DisclosureCost;
  /** `cost` in English, such as "1 bit of age, without noise". */
  gave: string;
  /** The question as data: one part for each bit, unless `draws` is set. */
  asked: Asked[];
  /** If above 0, the device picked this many of `asked` at random, and answered only those. */
  draws: number;
  /** `asked` in English, such as "Is age above 34?". */
  question: string;
  /** Whether it was split between two servers, so that neither could read it. */
  isSplit: boolean;
}

/** What a budget counts: all that the device gives, or one metric's or one purpose's part. */
export type Scope =
  { kind: "client" } | { kind: "metric"; name: string } | { kind: "purpose"; name: string };

/** One limit, and how much of it is left. */
export interface Budget {
  /** Its name in refusals, such as `metrics.age.per_value.30d.epsilon`. */
  rule: string;
  /** The same in English, such as "epsilon of age, in any 30d". */
  words: string;
  scope: Scope;
  /** Set if it binds this device as a member of that tier. */
  tier: string | null;
  /** Null is the device's lifetime. */
  window: number | null;
  meter: MeterName;
  limit: number;
  /** Null is an unbounded epsilon: some bit had no noise. */
  used: number | null;
  left: number;
  /** When the oldest disclosure stops counting. Null if none counts, or none will ever stop. */
  frees: number | null;
}

/** Lifetime readings. An epsilon of null is unbounded. */
export interface Spent {
  privateBits: number;
  fractionalBits: number;
  epsilon: number | null;
  publicBits: number;
}

/** What a change is about, as data, so that it can be told in other words. */
export type ChangeTopic =
  /** A budget that comes, goes or changes. */
  | { kind: "budget"; scope: Scope; tier: string | null; was: Limit | null; now: Limit | null }
  /** A metric that goes, or that comes with these limits. */
  | { kind: "metric"; metric: string; limits: Limit[] }
  /** Which of its values can be told apart, whether having none shows, or its `max_epsilon`. */
  | { kind: "values" | "absence" | "noise"; metric: string }
  | { kind: "min_cohort" | "min_reports_per_cell"; was: number; now: number }
  /** A purpose that comes or goes. */
  | { kind: "purpose"; purpose: string }
  | { kind: "purpose_metrics"; purpose: string; metrics: string[] }
  /** A tier that comes or goes, its metrics, its `max_epsilon`, or this device leaving it. */
  | { kind: "tier" | "tier_metrics" | "tier_noise" | "leaving"; tier: string }
  /** `helper` and `purposes` are for having any at all. */
  | { kind: "helper" | "helper_replaced" | "tally_epsilon" | "purposes" | "other" };

/** One difference between two policies, in English, and what it does to the promise. */
export interface Change {
  effect: "tighter" | "looser" | "neither";
  message: string;
  topic: ChangeTopic;
}

/** A looser policy, or leaving tiers, that awaits the owner. `code` names exactly this. */
export interface Proposal {
  code: string;
  changes: Change[];
}

/** A limit of the owner's own, kept as well as the platform's. */
export interface Limit {
  /** Left out, the limit is on all that the device gives. */
  metric?: string;
  /** Null is the device's lifetime. */
  window: number | null;
  meter: MeterName;
  limit: number;
}

/** What has left a device, and what remains by its own meter. */
export interface Status {
  client: string;
  logKey: string;
  logSize: number;
  urls: string[];
  /** The name of the policy that the device follows. */
  policy: string;
  /** The metrics that this policy lists. */
  metrics: string[];
  paused: boolean;
  optedOut: string[];
  spent: Spent;
  /** Oldest first. */
  disclosures: Disclosure[];
  /** The platform's budgets, with those of the device's tiers. */
  budgets: Budget[];
  /** What the owner last gave to `tighten`. */
  ownerLimits: Limit[];
  /** The state of the owner's limits. */
  ownerBudgets: Budget[];
  proposal: Proposal | null;
  /** The last lie that the device caught, until the service next proves itself. */
  alarm: string | null;
  /** The same, with its time by the device's clock. No later reply clears it. */
  lastAlarm: { time: number; message: string } | null;
  /** The vkeys of the helpers that it answers through. With two, it answers nothing. */
  helpers: string[];
  /** With a helper, the fewest answers, its own included, in a count that the helper releases. */
  leastCell: number | null;
  tiers: string[];
  /** Those of `tiers` that its policy does not list, and that therefore limit nothing. */
  unlistedTiers: string[];
  /** When another device took this one's place, by the log. */
  replaced: number | null;
  /** When its client was revoked, by the log. */
  revoked: number | null;
  /** When enrolling this one last locked another out. */
  tookOver: number | null;
}

/** How a device's memory and the log can differ. */
export interface Difference {
  kind: "checkpoint" | "unproven" | "missing" | "altered" | "unanswered";
  index: number | null;
  message: string;
}

/** `ok` allows unanswered grants, which a lost connection also leaves, and no other difference. */
export interface Comparison {
  ok: boolean;
  client: string;
  answered: number;
  listed: number;
  matched: number;
  differences: Difference[];
}

/**
 * The owner's side of a device. Only `compare` and `erase` use the network.
 *
 * A "change" event follows anything that may have changed `status`, in this tab or another. Time
 * passing sends none: read `status` again at the earliest `frees`. Once the device is erased,
 * every call but `erase` rejects with `ErasedError`.
 */
export interface OwnerControls {
  status(): Promise<Status>;
  /** Answer nothing, and call the service no more, until `resume`. */
  pause(): Promise<void>;
  resume(): Promise<void>;
  /** Answer nothing about one metric. */
  optOut(metric: string): Promise<void>;
  optIn(metric: string): Promise<void>;
  /** Replace the owner's limits. They never loosen the platform's. An empty list drops them. */
  tighten(limits: readonly Limit[]): Promise<void>;
  /** Accept the proposal that `status` showed with this code. Rejects if it has since changed. */
  consent(code: string): Promise<void>;
  /** Fetch this client's grants with their proofs, and set them against the device's memory. */
  compare(): Promise<Comparison>;
  /**
   * Wipe the key, meter, questions and answers, once the log proves the client revoked.
   *
   * `force` is the owner's word instead. Never pass it because of what a service said: a device
   * that has lost its meter could be asked everything again.
   */
  erase(options?: { force?: boolean }): Promise<void>;
  addEventListener(type: "change", listener: () => void): void;
  removeEventListener(type: "change", listener: () => void): void;
}
