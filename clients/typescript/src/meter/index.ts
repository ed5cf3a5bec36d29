/** Importing this module defines `<bitmeter-meter>`. */

import { BitmeterMeter } from "./element.js";

export { BitmeterMeter };
export { english, type Message, type Names, type Words } from "./words.js";

const TAG = "bitmeter-meter";

declare global {
  interface HTMLElementTagNameMap {
    [TAG]: BitmeterMeter;
  }
}

if ("customElements" in globalThis && !customElements.get(TAG)) {
  customElements.define(TAG, BitmeterMeter);
}
