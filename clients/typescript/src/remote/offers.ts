/** Which of a service's offers a device accepts. Saying yes is what lets the ledger charge it. */

import { type Cost, UNBOUNDED } from "../budget/cost.js";
import type { Breach } from "../budget/meter.js";
import { VerificationError } from "../errors.js";
import { sameList, sortedSet } from "../format/text.js";
import { formatAmount, formatTime } from "../format/units.js";
import type { Declined } from "../options.js";
import { hasShapes, isOptedOut, isPubliclyMissing, wouldDecline } from "../rules/judgement.js";
import type { State } from "../rules/state.js";
import type { ValueReader } from "../rules/values.js";
import { describeCost } from "../wire/describe.js";
import type { Offer } from "../wire/messages.js";

const REASONS: Record<string, string> = {
  paused: "the device is paused",
  opted_out: "its owner opted out",
  declared_mechanism: "a device answers only by randomised response, which it carries out",
  expired: "the grant had expired",
  other_helper: "the answer would not go through the helper that this device insists on",
  low_minimums: "the helper would count smaller groups, or add less noise, than allowed",
  other_range: "the question is planned for another range than the device's policy has",
  no_value: "it has no value, which the policy makes public",
  unlisted_metric: "the policy does not list the metric",
  purpose_required: "the policy has purposes, so every request must name one",
  unlisted_purpose: "the policy does not list the purpose",
  metric_outside_purpose: "the purpose does not include the metric",
  max_epsilon: "the metric's max_epsilon calls for more noise",
};

function reasonFor({ rule, budget }: Breach): string {
  if (budget) {
    const { used, limit, frees } = budget;
    const amount = used >= UNBOUNDED ? "an unbounded amount" : formatAmount(used);
    const when = frees === null ? "waiting will never make room" : `frees at ${formatTime(frees)}`;
    return `refused by ${rule}: ${amount} of ${formatAmount(limit)} used; ${when}`;
  }
  const [, tier, key] = /^tiers\.(.+)\.(\w+)$/s.exec(rule) ?? [];
  if (tier === undefined) return REASONS[rule] ?? rule;
  if (key === "metrics") return `members of the tier ${tier} may not be asked about the metric`;
  return `the tier ${tier} calls for more noise`;
}

/** The offers last heard. Each decline is told once, by adding it to the caller's list. */
export class Offers {
  #heard = new Map<string, { offer: Offer; isOver: boolean; declinedBy?: string }>();
  #isDropped = false;

  constructor(
    private readonly reader: ValueReader,
    private readonly clock: () => number,
  ) {}

  /** Take these in place of the last, and forget the queries that are gone. */
  hear(offers: Offer[] = []): void {
    const heard = offers.map((offer) => {
      const known = this.#heard.get(offer.query);
      return [offer.query, { ...known, offer, isOver: !!known?.isOver || !!offer.over }] as const;
    });
    this.#heard = new Map(heard);
    this.#isDropped = false;
  }

  /** Accept nothing until the service is heard again. */
  drop(): void {
    this.#isDropped = true;
  }

  /** Accept a query no more. */
  finish(query: string): void {
    const known = this.#heard.get(query);
    if (known) known.isOver = true;
  }

  /**
   * Judge the offers afresh, so that the ledger never charges for a certain refusal. Where several
   * may be granted at once, they must fit the device's budgets `together`.
   */
  async accepted(state: State, declined: Declined[], { together = false } = {}): Promise<string[]> {
    const accepted = [];
    const promised: Cost[] = [];
    for (const { offer, isOver } of this.#heard.values()) {
      if (isOver || this.#isDropped) continue;
      if (!isAnswered(state, offer)) {
        const breach = await this.#objection(state, offer, promised);
        if (breach) {
          this.decline(offer.query, breach, declined);
          continue;
        }
        if (together) promised.push(offer.cost);
      }
      accepted.push(offer.query);
    }
    return accepted;
  }

  /** Tell why a query gets no answer, unless that has been told. */
  decline(query: string, breach: Breach, declined: Declined[]): void {
    const known = this.#heard.get(query);
    if (!known || known.declinedBy === breach.rule) return;
    const rule = (known.declinedBy = breach.rule);
    declined.push({
      query,
      asked: describeCost(known.offer.cost),
      rule,
      reason: reasonFor(breach),
    });
  }

  async #objection(state: State, offer: Offer, promised: Cost[]): Promise<Breach | null> {
    const breach = wouldDecline(state, offer.cost, this.clock(), promised);
    if (breach) return breach;
    if (!sameList(sortedSet(offer.metrics), offer.cost.metrics)) {
      throw new VerificationError("an offer is about other metrics than it would charge");
    }
    if (!hasShapes(state, offer.metrics, offer.shapes)) return { rule: "other_range" };
    const isMissing = await isPubliclyMissing(state, offer.metrics, this.reader);
    return isMissing ? { rule: "no_value" } : null;
  }
}

/** A report may have been lost on its way; the same grant gets the same bytes again. */
function isAnswered(state: State, { round, metrics }: Offer): boolean {
  return state.answers.some(({ report }) => report.round === round) && !isOptedOut(state, metrics);
}
