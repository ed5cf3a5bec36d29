/** A device's conversation with its service. It leaves every judgement to the rules. */

import { ServiceError, VerificationError } from "../errors.js";
import { same } from "../format/schema.js";
import { DAY, HOUR, SECOND } from "../format/units.js";
import type { Visit } from "../options.js";
import { seePolicy, seeTiers } from "../rules/following.js";
import { answer, isReport, type Outcome, UNSEEN_POLICY } from "../rules/judgement.js";
import type { State } from "../rules/state.js";
import { disclosureOf } from "../rules/status.js";
import type { ValueReader } from "../rules/values.js";
import type { Store } from "../storage/store.js";
import * as messages from "../wire/messages.js";
import { checkAhead, followLog, type Trust } from "../wire/trust.js";
import type { Link } from "./link.js";
import { Offers } from "./offers.js";

const [SHORTEST_PAUSE, LONGEST_PAUSE, LONGEST_ABSENCE] = [50, HOUR, 7 * DAY];
const PAUSE_WHILE_PAUSED = 2 * SECOND;
// Polls in a row: a new policy, the offers, a check-in, two to settle a round's policy, and a spare.
const MOST_STEPS = 6;
const MOST_RESTARTS = 5;
const MAX_VISIT_REPLY_BYTES = 4 << 20; // The longest question of every query in flight, and a policy.
const NOT_FOUND = 404;
const OTHER_POLICY = "the round names another policy than the service shows";

/** Another tab or process stored a checkpoint that this reply has no proof about. It is no lie. */
class Overtaken extends Error {}

/** Throw unless the stored trust is still where a reply's proof starts, or already where it ends. */
function requireCurrent(stored: Trust, ...proved: Trust[]): void {
  if (!proved.some((trust) => same(trust, stored))) throw new Overtaken();
}

function within(pause: number, longest: number): number {
  return Math.min(Math.max(pause, SHORTEST_PAUSE), longest);
}

function namesUnseenPolicy(outcomes: Map<string, Outcome>): boolean {
  return [...outcomes.values()].some((each) => !isReport(each) && each.rule === UNSEEN_POLICY);
}

export class Visitor {
  readonly #offers: Offers;
  #wantsPolicy = false;
  #doubtedRound: number | null = null;

  constructor(
    private readonly link: Link,
    private readonly store: Store,
    private readonly reader: ValueReader,
    private readonly clock: () => number,
  ) {
    this.#offers = new Offers(reader, clock);
  }

  visit(): Promise<Visit> {
    return this.#run(async (visit) => {
      try {
        await this.#visit(visit);
      } catch (error) {
        if (!(error instanceof ServiceError && error.status === NOT_FOUND)) throw error;
        await this.#poll(visit); // The service is 0.1.0.
      }
    });
  }

  poll(): Promise<Visit> {
    return this.#run((visit) => this.#poll(visit));
  }

  async #run(talk: (visit: Visit) => Promise<void>): Promise<Visit> {
    const visit = {
      sent: [],
      declined: [],
      waiting: false,
      paused: false,
      pause: PAUSE_WHILE_PAUSED,
    };
    for (let restarts = 0; restarts <= MOST_RESTARTS; restarts++) {
      try {
        await talk(visit);
        return visit;
      } catch (error) {
        if (error instanceof Overtaken) continue;
        if (error instanceof VerificationError) {
          this.#offers.drop(); // Checking in now would only get the device charged.
          await this.store.edit((state) => {
            state.alarm = error.message;
            state.lastAlarm = { time: this.clock(), message: error.message };
          });
        }
        throw error;
      }
    }
    return { ...visit, waiting: true, pause: SECOND };
  }

  /** Hear the offers; accept those that fit, and get their grants; hand in the reports. */
  async #visit(visit: Visit): Promise<void> {
    let state = await this.store.load();
    let accepted: string[] = [];
    for (let calls = 0; calls < 2 && !this.#staysAway(state, visit); calls++) {
      const reply = await this.#callIn(state, accepted, visit);
      state = reply.state;
      accepted = await this.#offers.accepted(state, visit.declined, { together: true });
      visit.waiting = accepted.length > 0;
      if (!visit.waiting) {
        visit.pause = within(reply.come_back, LONGEST_ABSENCE);
        return;
      }
      visit.pause = within(reply.pause, LONGEST_PAUSE);
    }
  }

  async #callIn(before: State, accepted: string[], visit: Visit) {
    const poll = { size: before.trust.size, policy: before.seen.digest, check_in: accepted };
    const { visitReply, receipts } = messages;
    const reply = await this.link.send(before, "visit", poll, visitReply, MAX_VISIT_REPLY_BYTES);
    const { update, grants = [] } = reply;
    this.#offers.hear(reply.offers);
    const taken = update ? await this.#take(before, update) : before;
    if (grants.length === 0) return { ...reply, state: taken };
    if (!update) throw new VerificationError("the service sent a grant without a checkpoint");
    const { news, key_proofs } = update;
    const tickets = new Map(grants.map((each) => [each.query, { ...each, news, key_proofs }]));
    const { state, outcomes } = await this.#answer(taken, tickets, accepted);
    // An honest reply brings that policy along.
    if (namesUnseenPolicy(outcomes)) throw new VerificationError(OTHER_POLICY);
    await this.#handIn(state, outcomes, visit, async (reports) => {
      return (await this.link.send(state, "reports", { reports }, receipts)).receipts;
    });
    return { ...reply, state };
  }

  async #poll(visit: Visit): Promise<void> {
    for (let steps = 0; steps < MOST_STEPS; steps++) if (!(await this.#step(visit))) return;
  }

  /** Poll once, and say whether there is more to do at once. */
  async #step(visit: Visit): Promise<boolean> {
    let state = await this.store.load();
    if (this.#staysAway(state, visit)) return false;
    const accepted = this.#wantsPolicy ? [] : await this.#offers.accepted(state, visit.declined);
    const policy = this.#wantsPolicy ? messages.NO_POLICY : state.seen.digest;
    const poll = { size: state.trust.size, policy, check_in: accepted };
    const reply = await this.link.send(state, "poll", poll, messages.pollReply);
    const { update, ticket, query, key_proofs } = reply;
    visit.pause = within(reply.pause, LONGEST_PAUSE);
    this.#offers.hear(reply.offers);
    if (update) state = await this.#take(state, update);
    if (ticket) {
      const tickets = new Map([[query ?? "", { ...ticket, key_proofs }]]);
      const { state: after, outcomes } = await this.#answer(state, tickets, accepted);
      state = after;
      if (namesUnseenPolicy(outcomes)) this.#doubt(ticket.round.index);
      else await this.#handIn(after, outcomes, visit, (each) => this.#sendSingly(after, each));
    }
    const stillAccepted = await this.#offers.accepted(state, visit.declined);
    visit.waiting = stillAccepted.length > 0;
    const wasInterrupted = !!(ticket ?? update?.policy);
    return stillAccepted.some((each) => wasInterrupted || !accepted.includes(each));
  }

  #staysAway({ paused }: State, visit: Visit): boolean {
    if (paused) {
      Object.assign(visit, { paused, waiting: false, pause: PAUSE_WHILE_PAUSED });
      this.#offers.drop();
    }
    return paused;
  }

  /** Check an update, and store what it proves. Returns the device as it then is. */
  async #take(before: State, update: messages.Update): Promise<State> {
    await checkAhead(before.trust, update);
    const trust = followLog(before.trust, update);
    const state = await this.store.edit((stored) => {
      requireCurrent(stored.trust, before.trust, trust);
      stored.trust = trust;
      seeTiers(stored, update.tiers);
      if (update.policy) seePolicy(stored, update.policy);
      stored.alarm = stored.replaced = stored.revoked = null;
      return stored;
    });
    if (update.policy) this.#wantsPolicy = false;
    return state;
  }

  /** Answer each query's ticket. One lie among them undoes all the answers. */
  async #answer(before: State, tickets: Map<string, messages.Ticket>, accepted: string[]) {
    if ([...tickets.keys()].some((query) => !accepted.includes(query))) {
      throw new VerificationError("the service sent a grant that the device did not accept");
    }
    // The device's promises rest on this edit: a report leaves only once its charge is durable.
    return this.store.edit(
      async (state) => {
        requireCurrent(state.trust, before.trust);
        // A ticket can come without an update, and a device that answers is taking part.
        state.replaced = state.revoked = null;
        const outcomes = new Map<string, Outcome>();
        for (const query of accepted) {
          const ticket = tickets.get(query);
          if (ticket) outcomes.set(query, await answer(state, ticket, this.reader, this.clock()));
        }
        return { state, outcomes };
      },
      { always: true },
    );
  }

  async #handIn(
    state: State,
    outcomes: Map<string, Outcome>,
    visit: Visit,
    send: (reports: messages.Report[]) => Promise<messages.Receipt[]>,
  ): Promise<void> {
    const reports = [...outcomes.values()].filter(isReport);
    const receipts = reports.length > 0 ? await send(reports) : [];
    if (receipts.length !== reports.length) {
      throw new VerificationError("the service did not give one receipt for each report");
    }
    for (const [place, receipt] of receipts.entries()) {
      const stored = state.answers.find(({ report }) => report === reports[place]);
      if (stored) visit.sent.push({ disclosure: disclosureOf(state, stored), receipt });
    }
    for (const [query, outcome] of outcomes) {
      if (!isReport(outcome)) this.#offers.decline(query, outcome, visit.declined);
      this.#offers.finish(query);
    }
  }

  async #sendSingly(state: State, reports: messages.Report[]): Promise<messages.Receipt[]> {
    const receipts: messages.Receipt[] = [];
    for (const report of reports) {
      receipts.push((await this.link.send(state, "report", report, messages.reportReply)).receipt);
    }
    return receipts;
  }

  /**
   * Ask for the policy in force, after which an honest round passes and its grant is used. The
   * policy may have changed during the poll, or changed and changed back between two.
   */
  #doubt(round: number): void {
    if (this.#doubtedRound === round) throw new VerificationError(OTHER_POLICY);
    [this.#doubtedRound, this.#wantsPolicy] = [round, true];
  }
}
