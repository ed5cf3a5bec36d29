/** HTTP to a service that is not trusted: no redirects, bounded replies, retries with backoff. */

import { InputError, ServiceError, VerificationError } from "../errors.js";
import { type Base64, fromBase64, hash, join, lines, toHex, toText } from "../format/bytes.js";
import { sign } from "../format/ed25519.js";
import { parseJson, type Schema } from "../format/schema.js";
import { grouped, printable } from "../format/text.js";
import { SECOND } from "../format/units.js";
import { sleep } from "../rules/values.js";
import { problem } from "../wire/messages.js";
import { randomBelow } from "../wire/probes.js";
import { orLie } from "../wire/trust.js";

const LATEST_FORMAT = "2";
const MAX_REPLY_BYTES = 1 << 20;
const MAX_DETAIL_CHARACTERS = 500;
const REQUEST_TIME = 45 * SECOND;
const PATIENCE = 30 * SECOND;
const [FIRST_PAUSE, LONGEST_PAUSE] = [100, 10 * SECOND];
const TOO_MANY_REQUESTS = 429;

const PLAIN_URL = /^https?:\/\/[!"$->@-~]{1,2000}$/; // Printable ASCII, without a space, ? or #.
const LOOPBACK = /^(localhost|127(\.[0-9]+){3}|\[::1\])$/;

/** Who signs a request. `origin` names the device's shard of the log. */
export interface Signer {
  seed: Base64;
  origin: string;
  client: string;
  clock: () => number;
}

/** Without a message it is a GET. */
export interface Call<T> {
  path: string;
  reply: Schema<T>;
  message?: object;
  signer?: Signer;
  limit?: number;
}

/** A half to the whole of a pause, so that devices do not all come back at once. */
export function jittered(pause: number): number {
  return (pause * (500 + Number(randomBelow(501n)))) / 1000;
}

/** The Authorization header of a POST. Its label keeps a request from passing for a report. */
export async function authorization(
  { seed, origin, client, clock }: Signer,
  path: string,
  body: string,
) {
  const time = clock();
  const message = join(
    lines("bitmeter/request/v1", origin, client, time, "POST", path),
    hash(body),
  );
  return `Bitmeter-Device ${client}.${time}.${toHex(await sign(fromBase64(seed), message))}`;
}

/** Moves to the next of `urls` when one fails. Requests are repeated, so each must be safe to repeat. */
export class Connection {
  readonly urls: string[];
  readonly #patience: number;
  #failures = 0;
  #isKeptAlive = false;

  constructor(urls: string | readonly string[], unsafeHttp: boolean, patience = PATIENCE) {
    this.urls = [urls].flat().map((url) => checked(url, unsafeHttp));
    if (this.urls.length === 0) checked("", unsafeHttp);
    if (!(patience >= 0)) throw new InputError("patience is a number of milliseconds, from 0");
    this.#patience = patience;
  }

  async call<T>(call: Call<T>): Promise<T> {
    const giveUp = performance.now() + this.#patience;
    let [pause, untried] = [FIRST_PAUSE, this.urls.length];
    for (;;) {
      try {
        return await this.#exchange(call);
      } catch (error) {
        if (!(error instanceof ServiceError && error.isPassing)) throw error;
        const wasKeptAlive = this.#isKeptAlive;
        this.#isKeptAlive = false;
        if (wasKeptAlive && error.status === null) continue; // Servers hang up on idle connections.
        this.#failures++;
        if (--untried > 0 && error.status !== TOO_MANY_REQUESTS) continue;
        const wait = error.retryAfter + jittered(pause);
        if (performance.now() + wait > giveUp) throw error;
        await sleep(wait);
        [pause, untried] = [Math.min(2 * pause, LONGEST_PAUSE), this.urls.length];
      }
    }
  }

  async #exchange<T>({
    path,
    reply,
    message,
    signer,
    limit = MAX_REPLY_BYTES,
  }: Call<T>): Promise<T> {
    const url = this.urls[this.#failures % this.urls.length] ?? "";
    const body = message && JSON.stringify(message);
    const headers: Record<string, string> = { "Bitmeter-Format": LATEST_FORMAT };
    if (body) headers["Content-Type"] = "application/json";
    if (body && signer) headers.Authorization = await authorization(signer, path, body);
    const signal = AbortSignal.timeout(REQUEST_TIME);
    let response, data;
    try {
      response = await fetch(url + path, {
        method: body ? "POST" : "GET",
        headers,
        body,
        signal,
        redirect: "manual",
        // A cookie or a page's address would tie the pseudonym to a person.
        credentials: "omit",
        referrerPolicy: "no-referrer",
      });
      data = await readBounded(response, limit);
    } catch (error) {
      if (error instanceof VerificationError) throw error;
      if (signal.aborted) this.#isKeptAlive = false; // It was slow, which is not hanging up.
      throw unreachable(url, error);
    }
    this.#isKeptAlive = true;
    if (!response.ok) throw refusal(url, response, data);
    const parsed = orLie(() => reply(parseJson(toText(data))));
    if (parsed instanceof VerificationError) {
      throw new VerificationError(`${url} does not answer as a bitmeter service; check the URL`);
    }
    return parsed;
  }
}

async function readBounded(response: Response, limit: number): Promise<Uint8Array> {
  const reader = response.body?.getReader();
  const chunks = [];
  let size = 0;
  for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
    chunks.push(chunk.value);
    size += chunk.value.length;
    if (size > limit) {
      await reader?.cancel();
      throw new VerificationError(
        `the service's reply is over the limit of ${grouped(limit)} bytes`,
      );
    }
  }
  const data = new Uint8Array(size);
  for (const chunk of chunks.reverse()) data.set(chunk, (size -= chunk.length));
  return data;
}

/** The error does not repeat a malformed URL, since it may hold a password. */
function checked(given: unknown, unsafeHttp: boolean): string {
  const text = String(given).trim();
  const url = PLAIN_URL.test(text) && URL.canParse(text) ? new URL(text) : null;
  if (!url || url.username || url.password || url.port === "0") {
    throw new InputError(
      "a service's URL looks like https://example.org/path, with no password, query or spaces",
    );
  }
  if (url.protocol === "http:" && !unsafeHttp && !LOOPBACK.test(url.hostname)) {
    throw new InputError(
      `${text} is not encrypted, so anyone on the way could take a token; use https, or on a ` +
        "network that you trust pass unsafeHttp",
    );
  }
  return url.href.replace(/\/+$/, "");
}

/** Node says why in the error's cause. A browser tells a page nothing. */
function unreachable(url: string, error: unknown): Error {
  const code = (error as { cause?: { code?: string } }).cause?.code ?? "";
  if (/CERT|UNABLE_TO_VERIFY/.test(code)) {
    return new VerificationError(`${url} has a certificate that is not trusted (${code})`);
  }
  return new ServiceError(
    `cannot reach ${url}: ${code || String(error)}; check the URL, that the service runs, and for ` +
      "a page on another site that it has --allow-origin",
  );
}

function refusal(url: string, { status, type, headers }: Response, data: Uint8Array): ServiceError {
  if (type === "opaqueredirect" || (status >= 300 && status < 400)) {
    const message = `${url} redirects, and no token is sent across a redirect; give the final URL`;
    return new ServiceError(message, status);
  }
  const said = orLie(() => problem(parseJson(toText(data))).detail);
  const detail = typeof said === "string" ? said : "check that it is a bitmeter service";
  const asked = headers.get("Retry-After") ?? "";
  return new ServiceError(
    `${url} answered ${status}: ${printable(detail.slice(0, MAX_DETAIL_CHARACTERS))}`,
    status,
    /^[0-9]{1,6}$/.test(asked) ? Number(asked) * SECOND : 0,
  );
}
