/** The element: it follows one device, draws the sections and carries out the owner's actions. */

import type { Limit, OwnerControls, Status } from "../types.js";
import { budgets } from "./budgets.js";
import { choices, invalidLimit, isIdle, isSameRule } from "./choices.js";
import { type Content, element, patch, textOf } from "./dom.js";
import { history } from "./history.js";
import { checkWords, Language } from "./language.js";
import { alarm, pauseSwitch, protection, shutOut } from "./overview.js";
import { type Actions, button, heading, hint, type Memory, noteAt, technical } from "./parts.js";
import type { Place } from "./parts.js";
import { proposal } from "./proposal.js";
import { type Reading, Watcher } from "./watcher.js";
import { stylesheet } from "./style.js";
import type { Names, Words } from "./words.js";

type Sentence = (language: Language) => Content;

const HEADING_LEVELS = [1, 2, 3, 4]; // Two more levels go under the title, and HTML has six.
const DEFAULT_HEADING_LEVEL = 2;

// A server that renders pages may import this module, and has no elements.
const Base = "HTMLElement" in globalThis ? HTMLElement : (Object as unknown as typeof HTMLElement);

function blankMemory(): Memory {
  return { leftProposal: null, oldestShown: null, isLimitInvalid: false, note: null };
}

/** `<bitmeter-meter>`. Give it a `device`, and perhaps `words` and `names`. */
export class BitmeterMeter extends Base {
  static readonly observedAttributes = ["heading-level"];

  readonly #root = this.attachShadow({ mode: "open" });
  #device: OwnerControls | null = null;
  #words: Partial<Words> = {};
  #names: Names = {};
  #language = new Language({}, {}, "");
  #watcher: Watcher | null = null;
  #reading: Reading = { state: "loading" };
  #memory = blankMemory();
  #announcement = { serial: 0, text: "" };

  /** The device to show and control, or null if there is none. */
  get device(): OwnerControls | null {
    return this.#device;
  }

  set device(device: OwnerControls | null | undefined) {
    if ((device ?? null) === this.#device) return;
    if (device && typeof device.status !== "function") {
      throw new TypeError("the meter's `device` is a Device; was Device.open() awaited?");
    }
    this.#device = device ?? null;
    this.#reading = { state: "loading" };
    this.#memory = blankMemory();
    this.#watch();
  }

  /** Words in place of the English ones. Any that are left out stay English. */
  get words(): Partial<Words> {
    return this.#words;
  }

  set words(words: Partial<Words> | null | undefined) {
    checkWords(words ?? {});
    this.#words = words ?? {};
    this.#translate();
  }

  /** What to call the policy's metrics, purposes, tiers and categories. */
  get names(): Names {
    return this.#names;
  }

  set names(names: Names | null | undefined) {
    this.#names = names ?? {};
    this.#translate();
  }

  connectedCallback(): void {
    this.#root.adoptedStyleSheets = [stylesheet()];
    for (const name of ["words", "names", "device"]) {
      // Set before this class was defined, it would hide the accessor.
      const early = Object.getOwnPropertyDescriptor(this, name);
      if (early && Reflect.deleteProperty(this, name)) Reflect.set(this, name, early.value);
    }
    this.#translate();
    this.#watch();
  }

  disconnectedCallback(): void {
    this.#watch();
  }

  attributeChangedCallback(): void {
    this.#render();
  }

  #translate(): void {
    const pageLanguage = this.closest("[lang]")?.getAttribute("lang");
    this.#language = new Language(this.#words, this.#names, pageLanguage ?? navigator.language);
    this.#announce(null);
    this.#render();
  }

  #watch(): void {
    this.#watcher?.stop();
    this.#watcher = null;
    if (this.#device && this.isConnected) {
      this.#watcher = new Watcher(this.#device, (reading) => {
        this.#show(reading);
      });
    }
    this.#render();
  }

  #show(reading: Reading): void {
    const before = this.#reading;
    this.#reading = reading;
    if (before.state === "read" && reading.state === "read") {
      const news = newsBetween(this.#language, before.status, reading.status);
      if (news.length > 0) {
        this.#memory.note = null; // It may no longer be true.
        this.#announce(news.map((sentence) => [sentence, " "]));
      }
    }
    this.#render();
  }

  #announce(content: Content): void {
    this.#announcement = { serial: this.#announcement.serial + 1, text: textOf(content) };
  }

  #render(): void {
    if (!this.isConnected) return;
    const focused = this.#root.activeElement;
    const part = focused?.closest("[part]")?.getAttribute("part");
    this.#keepAnswerListed(focused);
    patch(this.#root, this.#view());
    if (focused && !focused.isConnected) {
      const nearest = this.#root.querySelector<HTMLElement>(
        `[part="${part ?? ""}"] [data-heading]`,
      );
      (nearest ?? this.#root.querySelector<HTMLElement>("[data-heading]"))?.focus();
    }
  }

  /** A new answer must not push the one that has the focus off the end of the list. */
  #keepAnswerListed(focused: Element | null): void {
    const last = focused?.closest("[data-index]")?.parentElement?.lastElementChild;
    if (last) this.#memory.oldestShown = Number(last.getAttribute("data-index"));
  }

  #view(): Content {
    const language = this.#language;
    const given = Number(this.getAttribute("heading-level"));
    const level = HEADING_LEVELS.includes(given) ? given : DEFAULT_HEADING_LEVEL;
    const { serial, text } = this.#announcement;
    const hasAlarm = this.#reading.state === "read" && this.#reading.status.alarm !== null;
    const live = (role: string, content: Content) =>
      element("div", { key: role, class: "unseen", attributes: { role } }, content);
    return element(
      "div",
      {
        class: "meter",
        attributes: { part: "meter", lang: language.locale, dir: language.direction },
      },
      heading(level, "title", language.say("title")),
      this.#body(level),
      // A new node each time, so that the same words twice are spoken twice.
      live("status", element("span", { key: String(serial) }, text)),
      live("alert", hasAlarm && language.say("alarmTitle")),
    );
  }

  #body(headingLevel: number): Content {
    const [language, reading, watcher] = [this.#language, this.#reading, this.#watcher];
    if (!watcher) return hint(language.say("noDevice"));
    if (reading.state === "unreadable") {
      return [
        element("p", { class: "note failure" }, language.say("unreadable")),
        technical(language, [reading.cause]),
        button("retry", language.say("retry"), watcher.refresh),
      ];
    }
    if (reading.state !== "read") return hint(language.say(reading.state));
    const context = {
      status: reading.status,
      language,
      headingLevel,
      memory: this.#memory,
      actions: this.#actions(watcher),
    };
    return [
      hint(language.say("intro")),
      pauseSwitch(context),
      noteAt(context, "top"),
      [alarm, shutOut, proposal, budgets, history, choices, protection].map((section) =>
        section(context),
      ),
    ];
  }

  #actions(watcher: Watcher): Actions {
    const act = (place: Place, change: (device: OwnerControls) => Promise<Sentence | null>) => {
      watcher.change(change).then(
        (words) => {
          if (watcher === this.#watcher && words) this.#note(place, words);
        },
        () => {
          if (watcher === this.#watcher)
            this.#note(place, (language) => language.say("failed"), true);
        },
      );
    };
    // Read afresh, since another tab may have set a limit since this one was drawn.
    const otherLimits = (status: Status, limit: Limit) =>
      status.ownerLimits.filter((other) => !isSameRule(other, limit));
    return {
      setPaused: (isPaused) => {
        act("top", async (device) => {
          await (isPaused ? device.pause() : device.resume());
          return null;
        });
      },
      setAnswering: (metric, isAnswering) => {
        act("topics", async (device) => {
          await (isAnswering ? device.optIn(metric) : device.optOut(metric));
          const key = isAnswering ? "optedIn" : "optedOut";
          return (language) => language.say(key, { name: language.name("metrics", metric) });
        });
      },
      addLimit: (limit) => {
        this.#memory.isLimitInvalid = limit === null;
        if (limit === null) {
          this.#note("limit", invalidLimit, true);
          this.#focus("count");
          return;
        }
        act("limit", async (device) => {
          const status = await device.status();
          await device.tighten([...otherLimits(status, limit), limit]);
          return (language) => language.say(isIdle(limit, status) ? "limitIdle" : "limitSet");
        });
      },
      removeLimit: (limit) => {
        act("budgets", async (device) => {
          await device.tighten(otherLimits(await device.status(), limit));
          return (language) => language.say("limitRemoved");
        });
      },
      accept: (code) => {
        act("top", async (device) => {
          if ((await device.status()).proposal?.code !== code) return null;
          await device.consent(code);
          return (language) => language.say("accepted");
        });
      },
      leave: (code) => {
        this.#memory.leftProposal = code;
        if (code !== null) this.#announce(this.#language.say("left"));
        this.#render();
      },
      showFrom: (index, focus) => {
        this.#memory.oldestShown = index;
        this.#render();
        this.#focus(`answer-${focus}`);
      },
    };
  }

  #note(place: Place, words: Sentence, isFailure = false): void {
    this.#memory.note = { place, words, isFailure };
    this.#announce(words(this.#language));
    this.#render();
  }

  #focus(id: string): void {
    this.#root.getElementById(id)?.focus();
  }
}

/** What someone who cannot see the meter would otherwise miss. */
function newsBetween(language: Language, before: Status, after: Status): Content[] {
  const count = after.spent.privateBits - before.spent.privateBits;
  const isNewProposal = after.proposal !== null && after.proposal.code !== before.proposal?.code;
  return [
    after.paused !== before.paused && language.say(after.paused ? "paused" : "active"),
    count > 0 && language.say("newAnswers", { count }),
    isNewProposal && language.say(before.proposal ? "proposalMoved" : "proposalTitle"),
  ].filter(Boolean);
}
