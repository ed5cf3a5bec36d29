/** A stored device's signed calls to its service, and finding out with proof why it is shut out. */

import { DeviceReplacedError, InputError, ServiceError, VerificationError } from "../errors.js";
import { fromBase64, toBase64 } from "../format/bytes.js";
import { publicKey } from "../format/ed25519.js";
import type { Entry } from "../format/entries.js";
import type { Schema } from "../format/schema.js";
import { compare } from "../rules/compare.js";
import type { State } from "../rules/state.js";
import type { Store } from "../storage/store.js";
import type { Comparison } from "../types.js";
import * as messages from "../wire/messages.js";
import { followLog, originOf, orLie, provenEntry, UnprovenKeyChangeError } from "../wire/trust.js";
import type { Connection } from "./connection.js";

const SHUT_OUT: (number | null)[] = [401, 403];
const MAX_GRANT_LIST_BYTES = 64 << 20;
const WAY_OUT =
  "Nothing was erased. To erase it all the same, which also wipes its meter, its owner can " +
  "pass force";

export class Link {
  constructor(
    private readonly connection: Connection,
    private readonly store: Store,
    private readonly clock: () => number,
  ) {}

  async send<T>(state: State, route: string, message: object, reply: Schema<T>, limit?: number) {
    try {
      return await this.#call(state, route, message, reply, limit);
    } catch (error) {
      if (!(error instanceof ServiceError && SHUT_OUT.includes(error.status))) throw error;
      const end = await this.#provenEnd(state).catch(() => null);
      if (end?.kind === "revoke") await this.store.edit((stored) => (stored.revoked = end.time));
      if (end?.kind !== "enrol") throw error;
      await this.store.edit((stored) => (stored.replaced = end.time));
      throw new DeviceReplacedError(end.time);
    }
  }

  async compare(): Promise<Comparison> {
    const state = await this.store.load();
    const list = () => {
      const wanted = { size: state.trust.size };
      return this.send(state, "grants", wanted, messages.grantList, MAX_GRANT_LIST_BYTES);
    };
    const listing = await list();
    if (orLie(() => followLog(state.trust, listing)) instanceof UnprovenKeyChangeError) {
      // A list has no room for key proofs, and an update has. The device itself is not moved on.
      const poll = { size: state.trust.size, policy: messages.NO_POLICY, check_in: [] };
      const { update } = await this.send(state, "poll", poll, messages.pollReply);
      const trust = update && orLie(() => followLog(state.trust, update));
      if (trust && !(trust instanceof Error)) {
        state.trust = trust;
        return compare(state, await list());
      }
    }
    return compare(state, listing);
  }

  /** Throw unless the device's own log has its client's revocation. */
  async requireRevoked(state: State): Promise<void> {
    const end = await this.#provenEnd(state).catch((error: unknown) => {
      if (error instanceof ServiceError) {
        const message = `the service gave no proof of a revocation (${error.message}). ${WAY_OUT}`;
        throw new ServiceError(message, error.status, error.retryAfter);
      }
      if (!(error instanceof VerificationError)) throw error;
      throw new VerificationError(
        `the service's proof of a revocation does not hold (${error.message}). ${WAY_OUT}`,
      );
    });
    if (end?.kind === "revoke") return;
    const why = end
      ? "another device has taken this one's place, so it is shown no revocation"
      : "the service shows no revocation of this client; ask the platform for one";
    throw new InputError(`${why}. ${WAY_OUT}`);
  }

  /** The entry that shut the device out, if any. Throws unless it is in the device's log. */
  async #provenEnd(state: State): Promise<Entry<"revoke" | "enrol"> | null> {
    const key = toBase64(publicKey(fromBase64(state.seed)));
    const wanted = { key, size: state.trust.size };
    const { update, entry: item } = await this.#call(state, "standing", wanted, messages.standing);
    if (!item) return null;
    const entry = provenEntry(item, followLog(state.trust, update));
    const isEnd = entry.kind === "revoke" || (entry.kind === "enrol" && (entry.key ?? key) !== key);
    if (isEnd && entry.client === state.client) return entry;
    throw new VerificationError("the entry shown neither revokes this client nor replaces its key");
  }

  #call<T>(state: State, route: string, message: object, reply: Schema<T>, limit?: number) {
    const { seed, client, trust } = state;
    const signer = { seed, client, origin: originOf(trust), clock: this.clock };
    return this.connection.call({ path: `/v1/device/${route}`, message, reply, signer, limit });
  }
}
