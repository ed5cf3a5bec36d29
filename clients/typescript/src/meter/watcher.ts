/** Keeps a reading of one device fresh: after its changes, the owner's, and the passing of time. */

import type { OwnerControls, Status } from "../types.js";

export type Reading =
  | { state: "loading" | "erased" | "noDevice" }
  | { state: "unreadable"; cause: string }
  | { state: "read"; status: Status };

const SHORTEST_WAIT = 1000; // A device whose clock is behind the page's must not cause a busy loop.
const LONGEST_WAIT = 3_600_000; // Timers overflow at 25 days, and stand still in sleep.

export class Watcher {
  readonly #device: OwnerControls;
  readonly #show: (reading: Reading) => void;
  #queue: Promise<unknown> = Promise.resolve();
  #changesPending = 0;
  #isRefreshQueued = false;
  #isStopped = false;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(device: OwnerControls, show: (reading: Reading) => void) {
    this.#device = device;
    this.#show = show;
    device.addEventListener("change", this.refresh);
    document.addEventListener("visibilitychange", this.refresh);
    this.refresh();
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
    this.#device.removeEventListener("change", this.refresh);
    document.removeEventListener("visibilitychange", this.refresh);
  }

  /** Read again. A burst of calls makes one reading. */
  readonly refresh = (): void => {
    if (this.#isRefreshQueued) return;
    this.#isRefreshQueued = true;
    void this.#inTurn(() => {
      this.#isRefreshQueued = false;
      return this.#read();
    });
  };

  /** Make a change after those before it, and show how things then stand, even if it fails. */
  change<Result>(make: (device: OwnerControls) => Promise<Result>): Promise<Result> {
    this.#changesPending += 1;
    return this.#inTurn(async () => {
      try {
        return await make(this.#device);
      } finally {
        this.#changesPending -= 1;
        await this.#read();
      }
    });
  }

  #inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.#queue.then(work);
    this.#queue = result.catch(() => undefined);
    return result;
  }

  async #read(): Promise<void> {
    const reading = await readingOf(this.#device);
    // Showing it now would undo a box that the owner has just ticked. That change reads again.
    if (this.#isStopped || this.#changesPending > 0) return;
    clearTimeout(this.#timer);
    if (reading.state === "read") this.#timer = setTimeout(this.refresh, wait(reading.status));
    this.#show(reading);
  }
}

async function readingOf(device: OwnerControls): Promise<Reading> {
  try {
    return { state: "read", status: await device.status() };
  } catch (error) {
    // By name, since an app may bundle the device and the meter apart.
    if (error instanceof Error && error.name === "ErasedError") return { state: "erased" };
    if (error instanceof Error && error.name === "NotEnrolledError") return { state: "noDevice" };
    return { state: "unreadable", cause: String(error) };
  }
}

function wait({ budgets, ownerBudgets }: Status): number {
  const frees = Math.min(...[...budgets, ...ownerBudgets].map((each) => each.frees ?? Infinity));
  return Math.min(Math.max(frees - Date.now(), SHORTEST_WAIT), LONGEST_WAIT);
}
